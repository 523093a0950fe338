"""Reading from web servers and object stores."""
