//! Lets other commands run their jobs in the process of one that scrubs an unmounted pool.
//!
//! A scrub can take days, and nothing should have to wait for it. Invariant: the pool is not closed under a
//! guest's job.

use parking_lot::{Condvar, Mutex};

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Door {
    /// A mount, or a command that others wait for.
    #[default]
    Unused,
    Open,
    /// The process's own job is done, and it goes once its guests have.
    Shut,
}

#[derive(Default)]
pub(super) struct Guests {
    state: Mutex<State>,
    left: Condvar,
}

#[derive(Default)]
struct State {
    door: Door,
    inside: usize,
}

/// Keeps the pool open while it lives.
pub(super) struct Guest<'a>(&'a Guests);

impl Guests {
    pub fn open(&self) {
        self.state.lock().door = Door::Open;
    }

    pub fn door(&self) -> Door {
        self.state.lock().door
    }

    pub fn have_all_left(&self) -> bool {
        let state = self.state.lock();
        state.door == Door::Shut && state.inside == 0
    }

    /// `None` if it is too late.
    pub fn enter(&self) -> Option<Guest<'_>> {
        let mut state = self.state.lock();
        (state.door != Door::Shut).then(|| {
            state.inside += 1;
            Guest(self)
        })
    }

    /// Admits no more, and waits for those inside.
    pub fn see_off(&self) {
        let mut state = self.state.lock();
        state.door = Door::Shut;
        self.left.wait_while(&mut state, |state| state.inside > 0);
    }
}

impl Drop for Guest<'_> {
    fn drop(&mut self) {
        self.0.state.lock().inside -= 1;
        self.0.left.notify_all();
    }
}
