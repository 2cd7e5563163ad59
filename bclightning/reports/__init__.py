"""Statistics over jobs, plots and the HTML report."""
