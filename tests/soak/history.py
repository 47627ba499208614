"""Record every change in the state of a task, and judge the ledger by that record.

Triggers in PostgreSQL write it. So it holds exactly what was committed, whatever was killed, and
it outlives the jobs that are deleted.
"""

from collections import Counter

from bulkfit.store.db import ledger

_TRIGGERS = """
CREATE SCHEMA soak;
CREATE TABLE soak.history (
    job_id text, task_id bigint, attempt int, old_state text, new_state text,
    faults int, is_fault boolean, error text
);
CREATE FUNCTION soak.record() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    INSERT INTO soak.history VALUES (
        OLD.job_id, OLD.id, OLD.attempt, OLD.state, coalesce(NEW.state, 'deleted'),
        NEW.faults, NEW.faults > OLD.faults, NEW.error
    );
    RETURN NULL;
END $$;
CREATE TRIGGER record AFTER UPDATE OF state OR DELETE ON tasks
FOR EACH ROW EXECUTE FUNCTION soak.record();
"""


class History:
    """The changes to the tasks of a cluster, from the moment when this object is made."""

    def __init__(self, cluster):
        self._query = cluster.query
        self._query(_TRIGGERS)

    def has_ended(self, victim):
        """Tell whether the ledger has ended a victim's attempt, in whatever way."""
        ended = "old_state = 'running' AND task_id = %s AND attempt = %s"
        return bool(self._select(ended, victim.task_id, victim.attempt))

    def list_repeated_attempts(self):
        """Return the attempts that did not finish a task which a later attempt did.

        The keys are pairs of a task's id and an attempt. A value is True for a rescue, which is
        when the attempt's lease ran out and a worker took the task back.
        """
        changes = self._select(
            "old_state = 'running' AND new_state <> 'done'"
            " AND task_id IN (SELECT task_id FROM soak.history WHERE new_state = 'done')"
        )
        return {
            (change.task_id, change.attempt): change.is_fault
            and change.error == ledger._WORKER_DIED
            for change in changes
        }

    def count_finished(self):
        """Count the tasks that were finished."""
        return self._query("SELECT count(*) FROM soak.history WHERE new_state = 'done'")[0].count

    def check(self, pruned):
        """Check the ledger's rules, given the ids of the jobs that `prune` took."""
        changes = self._select("new_state = 'done' AND old_state <> 'running'")
        assert not changes, f"a task was finished while it was not running: {changes}"
        changes = self._select("old_state = 'done' AND new_state <> 'deleted'")
        assert not changes, f"a finished task was changed: {changes}"
        changes = self._select("new_state = 'failed' AND faults < %s", ledger.MAX_FAULTS)
        assert not changes, f"a passing fault failed a task at once: {changes}"
        changes = self._select("strpos(error, 'a fault in bulkfit') > 0")
        assert not changes, f"a task met an unexpected error: {changes}"
        changes = self._select("new_state = 'deleted' AND old_state IN ('queued', 'running')")
        unfinished = Counter(change.job_id for change in changes if change.job_id in pruned)
        assert not unfinished, f"prune took jobs with unfinished tasks: {dict(unfinished)}"

    def _select(self, condition, *values):
        """Return the changes that meet a condition."""
        return self._query(f"SELECT * FROM soak.history WHERE {condition}", *values)
