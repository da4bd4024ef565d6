//! Keeps recently used plans, within a fixed amount of memory.
//!
//! The lock is never held while a plan is made. Two threads may make the same plan at once; both are
//! right, and the later one stays.

use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::planner::Var;
use super::{CodeError, Plan};

const BUDGET_BYTES: usize = 8 << 20;

/// Bit i stands for shard i.
pub(super) type ShardSet = u32;

/// What a plan was asked to do, in a form that ignores order and repetition.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum Task {
    Repair { lost: usize },
    Decode { lost: ShardSet, from: ShardSet },
    Recover { wanted: Vec<Var>, lost: ShardSet, damaged: Vec<Var> },
}

pub(super) struct PlanCache(Mutex<Held>);

struct Held {
    plans: LruCache<Task, Arc<Plan>>,
    bytes: usize,
}

impl PlanCache {
    pub(super) fn new() -> PlanCache {
        PlanCache(Mutex::new(Held { plans: LruCache::unbounded(), bytes: 0 }))
    }

    pub(super) fn get_or_make(
        &self,
        task: Task,
        make: impl FnOnce(&Task) -> Result<Plan, CodeError>,
    ) -> Result<Arc<Plan>, CodeError> {
        if let Some(plan) = self.0.lock().plans.get(&task) {
            return Ok(plan.clone());
        }
        let plan = Arc::new(make(&task)?);
        let mut held = self.0.lock();
        held.bytes += entry_bytes(&task, &plan);
        if let Some((task, replaced)) = held.plans.push(task, plan.clone()) {
            held.bytes -= entry_bytes(&task, &replaced);
        }
        while held.bytes > BUDGET_BYTES
            && let Some((task, evicted)) = held.plans.pop_lru()
        {
            held.bytes -= entry_bytes(&task, &evicted);
        }
        Ok(plan)
    }
}

fn entry_bytes(task: &Task, plan: &Plan) -> usize {
    let listed = match task {
        Task::Recover { wanted, damaged, .. } => wanted.len() + damaged.len(),
        _ => 0,
    };
    size_of::<Task>() + listed * size_of::<Var>() + plan.memory_bytes()
}
