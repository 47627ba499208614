"""The worker, and the messages that wake it.

The database owns every job, so losing or repeating a message changes no result. A worker is a tree
of processes:

    supervisor.py               rescues tasks, repeats wakeups, runs the embedded broker
      └─ consumer.py            Celery, which takes wakeups from the broker
           └─ child.py          its pool: each wakeup runs the task whose turn it is
"""
