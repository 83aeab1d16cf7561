"""What a run leaves behind: fields, a picture and a report."""
