"""The generalised extreme value distribution, fitted to each site's block maxima."""
