"""The linear step of Gauss–Newton, behind one interface: dense, sparse by CG, or sparse direct."""
