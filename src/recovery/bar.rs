//! Shares one stretch of the progress bar between checks and the writing that follows them.
//! Recovery never moves the bar back, so each starts where the last one left it.

use super::Pipe;

/// What a check takes of the rest of the stretch.
const CHECK_SHARE: f64 = 0.15;
/// A check of fewer bytes is over before anyone could wonder.
const LONG_CHECK: u64 = 4 << 20;
const STEPS: u64 = 1 << 40;

impl Pipe {
    /// Takes the bytes done and their total, for any number of checks. Each starts with none done.
    pub(crate) fn checking(&mut self) -> impl FnMut(u64, u64) {
        let mut start = self.starting_point();
        move |done, total| {
            if done == 0 {
                start = self.starting_point();
            } else if total >= LONG_CHECK {
                self.report_part(start, CHECK_SHARE * done as f64 / total as f64);
            }
        }
    }

    /// Takes the bytes done and their total, for work that fills the stretch.
    pub(crate) fn finishing(&mut self) -> impl FnMut(u64, u64) {
        let start = self.starting_point();
        move |done, total| match done < total {
            true => self.report_part(start, done as f64 / total as f64),
            false => self.report_progress(total, total),
        }
    }

    /// A script that goes on in a stretch that is full gets it once more, as from stock.
    fn starting_point(&self) -> f64 {
        Some(self.position()).filter(|&it| it < 1.0).unwrap_or(0.0)
    }

    fn report_part(&mut self, start: f64, share_of_rest: f64) {
        let fraction = start + (1.0 - start) * share_of_rest;
        self.report_progress((fraction * STEPS as f64) as u64, STEPS);
    }
}
