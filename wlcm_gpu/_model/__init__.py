"""The statistics: the methods, the records that they return, and what builds on those."""
