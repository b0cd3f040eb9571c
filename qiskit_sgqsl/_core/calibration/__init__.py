"""From the counts of the calibration circuits to the readout that the state was seen through."""
