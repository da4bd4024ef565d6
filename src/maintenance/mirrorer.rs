//! Checking and copying the metadata's replicas. It runs beside the jobs, since a pool is never to wait for that.

use std::sync::Arc;

use super::foundation::Foundation;
use super::ledger::Ledger;
use super::shutdown::Shutdown;
use crate::error::Result;
use crate::meta::{Meta, Mirrored};
use crate::store::{Checkpointer, Committer};

type Mirroring = fn(&Meta, &dyn Fn() -> Result<()>) -> Result<Mirrored>;

pub(super) struct Mirrorer {
    meta: Arc<Meta>,
    committer: Arc<Committer>,
    checkpointer: Arc<Checkpointer>,
    shutdown: Shutdown,
    ledger: Arc<Ledger>,
}

impl Mirrorer {
    pub fn new(base: &Foundation, ledger: &Arc<Ledger>) -> Arc<Mirrorer> {
        Arc::new(Mirrorer {
            meta: base.meta.clone(),
            committer: base.store.committer.clone(),
            checkpointer: base.store.checkpointer.clone(),
            shutdown: base.shutdown.clone(),
            ledger: ledger.clone(),
        })
    }

    pub fn mirror_if_needed(&self) -> Result<()> {
        if self.meta.needs_mirroring() {
            let mirrored = self.mirror(Meta::mirror_if_needed, &|| self.shutdown.proceed())?;
            self.ledger.with_tally(|tally| tally.metadata_bytes += mirrored.bytes_read);
        }
        Ok(())
    }

    pub fn mirror(&self, how: Mirroring, proceed: &dyn Fn() -> Result<()>) -> Result<Mirrored> {
        // A checkpoint makes the journal needless, so one more try follows damage that only it mends.
        how(&self.meta, proceed).or_else(|error| match self.meta.needs_checkpoint() {
            true => self
                .committer
                .sync()
                .and_then(|()| self.checkpointer.checkpoint())
                .and_then(|()| how(&self.meta, proceed)),
            false => Err(error),
        })
    }
}
