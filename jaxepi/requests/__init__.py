"""A request, checked and laid out as a job."""
