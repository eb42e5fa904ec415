"""The same work in setreach and in a peer, with the answers checked against each other."""
