"""Labels and layout that plots, pages and the command line share."""
