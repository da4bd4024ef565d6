//! The parts of the pool's layer, put together.

use std::sync::Arc;

use super::labeller::Labeller;
use super::{DiskCommands, Epoch, Epochs, Joiner, Pool, Reserves, Settings, Watcher};

/// Whoever opens a pool hands these out, each to those who use it.
#[derive(Clone)]
pub(crate) struct PoolParts {
    pub pool: Arc<Pool>,
    pub reserves: Arc<Reserves>,
    pub joiner: Arc<Joiner>,
    pub watcher: Arc<Watcher>,
    pub epochs: Arc<Epochs>,
    pub commands: Arc<DiskCommands>,
}

impl PoolParts {
    /// `promised` is the highest epoch in any label.
    pub(super) fn new(pool: Pool, promised: Epoch, settings: &Settings) -> PoolParts {
        let pool = Arc::new(pool);
        let labeller = Arc::new(Labeller::new(pool.clone(), promised));
        let joiner = Arc::new(Joiner::new(pool.clone(), labeller.clone()));
        let watcher =
            Arc::new(Watcher::new(pool.clone(), labeller.clone(), joiner.clone(), settings.spare_after));
        let epochs = Arc::new(Epochs::new(pool.clone(), labeller, watcher.clone()));
        let commands =
            Arc::new(DiskCommands::new(pool.clone(), joiner.clone(), watcher.clone(), epochs.clone()));
        PoolParts { reserves: Arc::new(Reserves::new(pool.clone())), pool, joiner, watcher, epochs, commands }
    }
}
