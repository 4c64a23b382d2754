"""The methods of Bulletin 17C, the guidelines for flood frequency in the United States."""
