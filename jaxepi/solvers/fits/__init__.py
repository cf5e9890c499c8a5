"""The parameters under which data are likeliest, and how well the data settle them."""
