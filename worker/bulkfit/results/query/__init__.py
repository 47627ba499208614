"""Choose fits, fetch them and present them as rows."""
