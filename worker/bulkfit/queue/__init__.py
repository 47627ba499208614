"""Waking workers. The database owns every job; losing or doubling a message changes no result.

worker (supervisor.py)          rescues tasks, republishes hints, owns the embedded broker
  └─ Celery (consumer.py)
       └─ its pool (child.py)   on each hint, runs the task whose turn it is
"""
