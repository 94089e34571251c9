"""Sequential ABC: `sample`, `sequential`, `rejection` and `refine`."""
