//! Interrupts an install everywhere, and its reruns too, and judges how each rerun ends.

use std::sync::{Arc, Mutex};

use edify::install::Options;
use fastrand::Rng;

use crate::support::model::{Disk, Event, Fate, Model, Operation};

pub type Omission = Arc<dyn Fn(&Event<'_>) -> bool + Send + Sync>;
pub type Judge = Box<dyn Fn(&Disk) -> Result<(), String>>;

pub struct Trial {
    pub start: Disk,
    pub options: Options,
    /// Says what is wrong with a device on which the install has succeeded.
    pub judge: Judge,
    /// Picks syncs to leave out.
    pub omission: Omission,
}

pub fn no_omission() -> Omission {
    Arc::new(|_| false)
}

/// `MORE_CUTS=20` makes the seeded tests twenty times as long.
#[allow(dead_code)] // Not every test program that has this file needs it.
pub fn effort() -> usize {
    std::env::var("MORE_CUTS").map_or(1, |factor| factor.parse().unwrap())
}

#[derive(Default)]
pub struct Tally {
    pub cuts: usize,
    pub kills: usize,
}

impl Trial {
    /// Cuts the first run at every sync and at some writes, and each rerun again, three deep.
    pub fn run(&self, rng: &mut Rng, tally: &mut Tally) -> Result<(), String> {
        self.explore(self.start.clone(), 0, rng, tally)
    }

    fn explore(
        &self,
        disk: Disk,
        depth: usize,
        rng: &mut Rng,
        tally: &mut Tally,
    ) -> Result<(), String> {
        let moments = Arc::new(Mutex::new(Vec::new()));
        let (kept, omission, mut sampler) = (moments.clone(), self.omission.clone(), rng.fork());
        let model = Model::watched(disk, move |event| {
            let is_sync = event.operation == Operation::Sync;
            if depth < 3
                && (is_sync || (event.operation != Operation::Read && sampler.u8(..4) == 0))
            {
                kept.lock().unwrap().push(event.disk.clone());
            }
            if is_sync && omission(event) {
                Fate::Omitted
            } else {
                Fate::Happens
            }
        });
        let mut options = self.options.clone();
        options.is_retry = depth > 0 && rng.bool();
        let seen = model.install(&options);
        if seen.status != 0 {
            return Err(format!("after {depth} interruptions: {}", seen.screen()));
        }
        let end = model.disk();
        if let Some(file) = end.files_under("/cache").first() {
            return Err(format!(
                "after {depth} interruptions, {} is left",
                file.display()
            ));
        }
        (self.judge)(&end)?;
        (self.judge)(&end.cut(rng))
            .map_err(|problem| format!("the result is not durable: {problem}"))?;

        let mut moments = std::mem::take(&mut *moments.lock().unwrap());
        if depth > 0 {
            // Early moments of a rerun matter most: that is where it takes up what it found.
            let early = moments.len().min(if rng.bool() { 6 } else { usize::MAX });
            let wanted = early > 0 && (depth == 1 || rng.u8(..4) == 0);
            moments = wanted
                .then(|| moments.swap_remove(rng.usize(..early)))
                .into_iter()
                .collect();
        } else {
            moments.push(end);
        }
        for moment in moments {
            tally.cuts += 1;
            self.explore(moment.cut(rng), depth + 1, rng, tally)?;
            if depth == 0 && rng.u8(..3) == 0 {
                tally.kills += 1;
                self.explore(moment, depth + 1, rng, tally)?;
            }
        }
        Ok(())
    }
}

/// Requires that some seed's trial fails once the chosen syncs are left out.
#[track_caller]
pub fn assert_needed(name: &str, trial_for: impl Fn(&mut Rng) -> Trial) {
    let fails = |seed| {
        let rng = &mut Rng::with_seed(seed);
        trial_for(rng).run(rng, &mut Tally::default()).is_err()
    };
    assert!(
        (0..300).any(fails),
        "the model does not notice when {name} is left out"
    );
}
