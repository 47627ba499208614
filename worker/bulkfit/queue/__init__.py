"""Waking workers. The database owns every job; losing or doubling a message changes no result.

worker (supervisor.py)    rescues tasks, republishes hints, owns the embedded broker
  └─ Celery (consumer.py)
       └─ pool children   on each hint, run the task whose turn it is
"""
