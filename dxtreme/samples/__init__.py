"""The public data of the manual, downloaded from pinned sources and converted on first use."""
