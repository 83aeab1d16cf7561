"""The command line, which reads a case file and writes fields, a picture and a report."""
