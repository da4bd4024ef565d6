//! Shows a running job's progress on standard error: a bar on a terminal, else an occasional line.

use std::thread;
use std::time::Duration;

use crossbeam::channel::{self, RecvTimeoutError};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use parking_lot::Mutex;

use super::{tell, units};
use crate::control::Response;
use crate::maintenance::JobStatus;

const BAR_INTERVAL: Duration = Duration::from_millis(200);
const LINE_INTERVAL: Duration = Duration::from_secs(10);

/// The bar that is on the terminal now.
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Runs `work`, and meanwhile shows the job that `status` reports.
pub(super) fn show<T>(status: impl Fn() -> Option<Response> + Send, work: impl FnOnce() -> T) -> T {
    let (working, finished) = channel::bounded::<()>(0);
    thread::scope(|scope| {
        scope.spawn(move || {
            // A terminal that cannot redraw a line counts as none.
            let on_terminal = !ProgressDrawTarget::stderr().is_hidden();
            let interval = if on_terminal { BAR_INTERVAL } else { LINE_INTERVAL };
            while finished.recv_timeout(interval) == Err(RecvTimeoutError::Timeout) {
                let Some(Response::Status(status)) = status() else { continue };
                let Some(job) = &status.job else { continue };
                if on_terminal {
                    draw(job, ProgressDrawTarget::stderr);
                } else {
                    tell(&describe(job));
                }
            }
            clear();
        });
        let _working = working;
        work()
    })
}

fn draw(job: &JobStatus, terminal: impl FnOnce() -> ProgressDrawTarget) {
    let mut shown = BAR.lock();
    let bar = shown.get_or_insert_with(|| {
        let style = ProgressStyle::with_template("[{bar:20}] {wide_msg}").expect("the template is valid");
        ProgressBar::with_draw_target(None, terminal()).with_style(style.progress_chars("=> "))
    });
    // Each `set_` call draws and no `with_` call does, so the bar and its text change together.
    bar.clone().with_position(job.done_bytes).with_message(describe(job)).set_length(job.total_bytes.max(1));
}

fn clear() {
    BAR.lock().take().inspect(ProgressBar::finish_and_clear);
}

/// Takes the bar away while `write` puts whole lines on standard error.
pub(super) fn above_bar(write: impl FnOnce()) {
    match &*BAR.lock() {
        Some(bar) => bar.suspend(write),
        None => write(),
    }
}

/// `rebuild: 25% of 4.00 TiB, about 3 hours left`.
pub(super) fn describe(job: &JobStatus) -> String {
    let done = (job.done_bytes as f64 / job.total_bytes.max(1) as f64).min(1.0);
    let mut text =
        format!("{}: {:.0}% of {}", job.name, (done * 100.0).floor(), units::size(job.total_bytes));
    if let Some(seconds) = job.seconds_left {
        text += &format!(", about {} left", units::duration(seconds.max(1) as f64));
    }
    text
}

#[cfg(test)]
mod tests {
    use std::io;
    use std::sync::Arc;

    use indicatif::TermLike;

    use super::*;

    /// A terminal that keeps all that was ever written, with a `|` wherever the line was erased.
    #[derive(Clone, Debug, Default)]
    struct Tape(Arc<Mutex<String>>);

    impl TermLike for Tape {
        fn width(&self) -> u16 {
            80
        }

        fn write_str(&self, text: &str) -> io::Result<()> {
            self.0.lock().push_str(text);
            Ok(())
        }

        fn write_line(&self, line: &str) -> io::Result<()> {
            self.write_str(&format!("{line}|"))
        }

        fn clear_line(&self) -> io::Result<()> {
            self.write_str("|")
        }

        fn move_cursor_up(&self, _: usize) -> io::Result<()> {
            Ok(())
        }

        fn move_cursor_down(&self, _: usize) -> io::Result<()> {
            Ok(())
        }

        fn move_cursor_left(&self, _: usize) -> io::Result<()> {
            Ok(())
        }

        fn move_cursor_right(&self, _: usize) -> io::Result<()> {
            Ok(())
        }

        fn flush(&self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn bar_agrees_with_its_text_and_makes_way_for_a_warning() {
        let tape = Tape::default();
        for (done_bytes, seconds_left) in [(1 << 20, None), (2 << 20, Some(30))] {
            let job = JobStatus {
                name: "scrub".into(),
                done_bytes,
                total_bytes: 4 << 20,
                seconds: 9.0,
                seconds_left,
            };
            draw(&job, || ProgressDrawTarget::term_like(Box::new(tape.clone())));
        }
        above_bar(|| tape.write_line("warning").unwrap());
        clear();
        let written = tape.0.lock();
        let quarter = "[=====>              ] scrub: 25% of 4.00 MiB";
        let half = "[==========>         ] scrub: 50% of 4.00 MiB, about 30 s left";
        let lines: Vec<_> = written.split('|').map(str::trim).collect();
        assert_eq!(lines, [quarter, half, "warning", half, ""]);
    }
}
