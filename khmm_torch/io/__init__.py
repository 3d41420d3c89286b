"""Reading sensors and observations from files, as people save them."""
