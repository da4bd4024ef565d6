//! Every decision about health and membership. Nothing here does I/O, takes a lock or reads a clock.
//!
//! What happened and the time go in, and a new state or an action comes out. So a table tests each rule.

mod absence;
pub(super) mod diagnosis;
pub(super) mod health;
mod outage;
pub(super) mod quorum;
pub(super) mod roll;
#[cfg(test)]
mod tests;

pub(super) use absence::Outlook;
