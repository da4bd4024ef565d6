//! Shows a running job's progress on standard error: a bar on a terminal, else an occasional line.

use std::io::{self, IsTerminal};
use std::thread;
use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError};
use indicatif::{ProgressBar, ProgressStyle};

use super::{tell, units};
use crate::control::Response;
use crate::maintenance::Job;

const BAR_INTERVAL: Duration = Duration::from_millis(200);
const LINE_INTERVAL: Duration = Duration::from_secs(10);

/// Runs `work`, and meanwhile shows the job that `status` reports.
pub(super) fn show<T>(status: impl Fn() -> Option<Response> + Send, work: impl FnOnce() -> T) -> T {
    let (working, finished) = channel::bounded::<()>(0);
    thread::scope(|scope| {
        scope.spawn(move || {
            let on_terminal = io::stderr().is_terminal();
            let interval = if on_terminal { BAR_INTERVAL } else { LINE_INTERVAL };
            let mut bar = None;
            while finished.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                let Some(Response::Status(status)) = status() else { continue };
                let Some(job) = &status.job else { continue };
                if on_terminal {
                    let bar = bar.get_or_insert_with(new_bar);
                    bar.set_length(job.total_bytes);
                    bar.set_position(job.done_bytes);
                    bar.set_message(describe(job));
                } else {
                    tell(&describe(job));
                }
            }
            bar.inspect(ProgressBar::finish_and_clear);
        });
        let _working = working;
        work()
    })
}

fn new_bar() -> ProgressBar {
    let style = ProgressStyle::with_template("[{bar:20}] {wide_msg}").expect("the template is valid");
    ProgressBar::no_length().with_style(style.progress_chars("=> "))
}

/// `rebuild: 25% of 4.00 TiB, about 3 hours left`.
pub(super) fn describe(job: &Job) -> String {
    let done = (job.done_bytes as f64 / job.total_bytes.max(1) as f64).min(1.0);
    let mut text =
        format!("{}: {:.0}% of {}", job.name, (done * 100.0).floor(), units::size(job.total_bytes));
    if done > 0.0 {
        text += &format!(", about {} left", units::duration(job.seconds * (1.0 - done) / done));
    }
    text
}
