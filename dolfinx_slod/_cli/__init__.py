"""The command line: a case file in; fields, a picture and a report out."""
