"""Options in, text out. A command imports the library when it runs, so --help is quick."""
