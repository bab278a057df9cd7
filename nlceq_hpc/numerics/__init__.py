"""Small numerical mechanisms that several packages share. Arrays in, arrays out."""
