"""The experiments of Belponer, Garay, Munch and Peterseim, and the numbers to compare with."""
