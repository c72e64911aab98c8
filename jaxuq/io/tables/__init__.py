"""Tables in text files: `delimited` splits one, `formats` knows its writer, the rest read it."""
