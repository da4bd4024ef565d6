//! Keeping the changes that are not in the index within their share of memory, and the journal short.

use std::sync::Arc;

use super::{Accounts, Committer, Geometry, Memory};
use crate::error::Result;
use crate::meta::{Backlog, Meta};

pub(crate) struct Checkpointer {
    meta: Arc<Meta>,
    geometry: Arc<Geometry>,
    accounts: Arc<Accounts>,
    committer: Arc<Committer>,
    overlay_limit_bytes: u64,
    journal_limit_bytes: u64,
}

impl Checkpointer {
    pub(super) fn new(
        meta: &Arc<Meta>,
        memory: &Memory,
        geometry: &Arc<Geometry>,
        accounts: &Arc<Accounts>,
        committer: &Arc<Committer>,
        smallest_disk_bytes: u64,
    ) -> Arc<Checkpointer> {
        Arc::new(Checkpointer {
            meta: meta.clone(),
            geometry: geometry.clone(),
            accounts: accounts.clone(),
            committer: committer.clone(),
            overlay_limit_bytes: memory.overlay_bytes(),
            journal_limit_bytes: (smallest_disk_bytes / 128).clamp(512 << 10, 16 << 20),
        })
    }

    /// Commits, and begins a checkpoint, if that is overdue, and returns what is left.
    pub(super) fn relieve_memory(&self) -> Result<Backlog> {
        let mut backlog = self.meta.backlog();
        if backlog.pending.memory_bytes() > self.overlay_limit_bytes / 2 * 3 {
            self.committer.sync()?;
            backlog = self.meta.backlog();
        }
        if self.urgency(&backlog) >= 2 {
            // Folding may take a hard disk minutes, and this change need not wait for that.
            self.committer.check_writable()?;
            if self.accounts.promised_bytes() > 0 {
                // The index would keep the room that the tail takes in it.
                self.committer.shed_tail(self.geometry.long_tail_bytes(self.committer.tail_keys()))?;
            }
            self.meta.begin_checkpoint(|backlog| self.urgency(backlog) >= 2)?;
            self.accounts.revoke_grant();
            backlog = self.meta.backlog();
        }
        Ok(backlog)
    }

    /// Keeps the changes of bulk work to less than would make others wait.
    pub(super) fn leave_memory_to_others(&self) -> Result<()> {
        if self.meta.backlog().pending.memory_bytes() > self.overlay_limit_bytes / 4 {
            self.committer.sync()?;
        }
        if self.urgency(&self.meta.backlog()) > 0 {
            self.meta.begin_checkpoint(|backlog| self.urgency(backlog) > 0)?;
            self.accounts.revoke_grant();
        }
        Ok(())
    }

    /// From one, a checkpoint is due. From two, changes wait for it to begin.
    fn urgency(&self, backlog: &Backlog) -> u64 {
        let by_memory = backlog.committed.memory_bytes() / self.overlay_limit_bytes;
        by_memory.max(backlog.journal_bytes / self.journal_limit_bytes)
    }

    pub(crate) fn needs_checkpoint(&self) -> bool {
        let backlog = self.meta.backlog();
        self.urgency(&backlog) > 0 || backlog.frozen.keys > 0 || self.meta.needs_checkpoint()
    }

    pub(crate) fn needs_commit(&self) -> bool {
        self.meta.backlog().pending.memory_bytes() > self.overlay_limit_bytes
    }

    /// Folds the journal into the index. A long tail goes to the shards first, so that it never gets there.
    pub(crate) fn checkpoint(&self) -> Result<()> {
        self.committer.check_writable()?;
        let shed = self.committer.shed_tail(self.geometry.long_tail_bytes(self.committer.tail_keys()));
        let result = self.meta.checkpoint().and(shed);
        self.accounts.revoke_grant();
        result
    }
}
