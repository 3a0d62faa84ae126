//! Work that runs ahead on other cores, within a memory budget, and comes back in order.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;

/// How much of the machine a job may use.
#[derive(Clone, Copy, Debug)]
pub struct Resources {
    /// Worker threads. With none, all work happens on the calling thread.
    pub threads: usize,
    /// Bytes that work in flight may hold. One job may be larger, and then runs alone.
    pub memory: u64,
}

/// A panic aborts the updater, so a poisoned lock is only ever seen by a failing test.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Board<R> {
    finished: BTreeMap<usize, (u64, R)>,
    in_flight: u64,
    workers: usize,
    is_stopped: bool,
}

struct Shared<R> {
    board: Mutex<Board<R>>,
    has_room: Condvar,
    has_result: Condvar,
}

/// Runs a closure when dropped, so that a thread's partners are released however it ends.
struct Finally<F: FnMut()>(F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}

impl<R> Shared<R> {
    /// Waits until `weight` fits the budget. Returns false if the consumer has left.
    fn admit(&self, weight: u64, budget: u64) -> bool {
        let is_full = |board: &mut Board<R>| {
            !board.is_stopped && board.in_flight > 0 && board.in_flight + weight > budget
        };
        let board = self.has_room.wait_while(lock(&self.board), is_full);
        let mut board = board.unwrap_or_else(PoisonError::into_inner);
        board.in_flight += weight;
        !board.is_stopped
    }

    fn finish(&self, ticket: usize, weight: u64, kept: u64, result: R) {
        let mut board = lock(&self.board);
        board.finished.insert(ticket, (kept, result));
        board.in_flight -= weight - kept;
        drop(board);
        self.has_result.notify_one();
        if kept < weight {
            self.has_room.notify_one();
        }
    }

    /// Gives back the weight of the previous result, and waits for one of the first `count` jobs.
    fn take(&self, count: usize, released: u64) -> Option<(u64, R)> {
        let mut board = lock(&self.board);
        board.in_flight -= released;
        self.has_room.notify_one();
        let is_awaited = |board: &mut Board<R>| {
            board.workers > 0 && board.finished.range(..count).next().is_none()
        };
        let board = self.has_result.wait_while(board, is_awaited);
        let mut board = board.unwrap_or_else(PoisonError::into_inner);
        let first = board.finished.first_entry();
        Some(first.filter(|first| *first.key() < count)?.remove())
    }
}

/// Applies `work` to each job on worker threads, and hands the results to `consume` in order.
///
/// A job comes with its weight in bytes, which counts against the budget until the next result is
/// asked for. `jobs` itself is advanced in order, by one worker at a time.
pub fn ordered<J, R: Send, T>(
    resources: Resources,
    jobs: impl Iterator<Item = (u64, J)> + Send,
    work: impl Fn(J) -> R + Sync,
    consume: impl FnOnce(&mut dyn Iterator<Item = R>) -> T,
) -> T {
    let work = |job| (u64::MAX, work(job));
    loosely_ordered(resources, jobs, work, |any_of_first| {
        consume(&mut (1..).map_while(any_of_first))
    })
}

/// Like [`ordered`], for results that need not wait for a slow one before them.
///
/// `consume` gets a function that takes a count, and gives a result of one of that many first jobs.
/// The count must exceed the results taken so far. `work` also says how much of its weight a result keeps.
pub(crate) fn loosely_ordered<J, R: Send, T>(
    resources: Resources,
    jobs: impl Iterator<Item = (u64, J)> + Send,
    work: impl Fn(J) -> (u64, R) + Sync,
    consume: impl FnOnce(&mut dyn FnMut(usize) -> Option<R>) -> T,
) -> T {
    let intake = Mutex::new(jobs.fuse().enumerate());
    let shared = Shared {
        board: Mutex::new(Board {
            finished: BTreeMap::new(),
            in_flight: 0,
            workers: 0,
            is_stopped: false,
        }),
        has_room: Condvar::new(),
        has_result: Condvar::new(),
    };
    let worker = || {
        let _leave = Finally(|| {
            let mut board = lock(&shared.board);
            board.workers -= 1;
            board.is_stopped |= thread::panicking();
            shared.has_room.notify_all();
            shared.has_result.notify_one();
        });
        loop {
            let mut jobs = lock(&intake);
            let Some((ticket, (weight, job))) = jobs.next() else {
                return;
            };
            if !shared.admit(weight, resources.memory) {
                return;
            }
            drop(jobs);
            let (kept, result) = work(job);
            shared.finish(ticket, weight, kept.min(weight), result);
        }
    };
    thread::scope(|scope| {
        let mut board = lock(&shared.board);
        let spawn = |_: &usize| thread::Builder::new().spawn_scoped(scope, worker).is_ok();
        board.workers = (0..resources.threads).take_while(spawn).count();
        let is_alone = board.workers == 0;
        drop(board);
        if is_alone {
            let mut jobs = lock(&intake);
            return consume(&mut |_| jobs.next().map(|(_, (_, job))| work(job).1));
        }
        let _stop = Finally(|| {
            lock(&shared.board).is_stopped = true;
            shared.has_room.notify_all();
        });
        let mut held = 0;
        consume(&mut |count| {
            let (weight, result) = shared.take(count, std::mem::take(&mut held))?;
            held = weight;
            Some(result)
        })
    })
}

/// The size of the pieces that [`read_ahead`] delivers.
pub const PIECE: usize = 1 << 20;

/// Reads up to `limit` bytes on another thread, while `consume` deals with earlier pieces.
///
/// The function given to `consume` swaps its buffer for the next piece, which is empty at the end.
/// Only the last piece is shorter than [`PIECE`].
pub fn read_ahead<T>(
    resources: Resources,
    reader: &mut (dyn Read + Send),
    limit: u64,
    consume: impl FnOnce(&mut dyn FnMut(&mut Vec<u8>) -> io::Result<()>) -> T,
) -> T {
    let resources = Resources {
        threads: resources.threads.min(usize::from(limit > PIECE as u64)),
        memory: resources.memory.min(8 * PIECE as u64),
    };
    // Fresh buffers would each cost page faults.
    let spare = Mutex::new(Vec::new());
    let mut left = limit;
    let pieces = std::iter::from_fn(|| {
        let wanted = left.min(PIECE as u64) as usize;
        (wanted > 0).then(|| {
            let mut buffer: Vec<u8> = lock(&spare).pop().unwrap_or_default();
            buffer.resize(wanted, 0);
            let filled = fill(reader, &mut buffer);
            left = match filled {
                Ok(count) if count == wanted => left - count as u64,
                _ => 0,
            };
            let piece = filled.map(|count| {
                buffer.truncate(count);
                buffer
            });
            (PIECE as u64, piece)
        })
    });
    ordered(
        resources,
        pieces,
        |piece| piece,
        |pieces| {
            consume(&mut |buffer| {
                lock(&spare).push(std::mem::take(buffer));
                *buffer = pieces.next().transpose()?.unwrap_or_default();
                Ok(())
            })
        },
    )
}

/// Reads until `buffer` is full or the stream ends, and returns how much was read.
pub fn fill(reader: &mut dyn Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match reader.read(&mut buffer[filled..])? {
            0 => break,
            count => filled += count,
        }
    }
    Ok(filled)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

    use super::*;

    #[test]
    fn results_keep_their_order_and_the_budget_holds() {
        for threads in [0, 1, 4] {
            let (held, peak) = (AtomicU64::new(0), AtomicU64::new(0));
            let work = |number: u64| {
                peak.fetch_max(held.fetch_add(10, SeqCst) + 10, SeqCst);
                number * 2
            };
            let jobs = (0..500).map(|number| (10, number));
            let results: Vec<u64> = ordered(
                Resources {
                    threads,
                    memory: 30,
                },
                jobs,
                work,
                |results| {
                    results
                        .inspect(|_| _ = held.fetch_sub(10, SeqCst))
                        .collect()
                },
            );
            assert_eq!(
                results,
                (0..500).map(|number| number * 2).collect::<Vec<_>>()
            );
            assert!(peak.into_inner() <= 30);
        }
    }

    #[test]
    fn a_slow_job_holds_up_only_later_groups() {
        let resources = Resources {
            threads: 2,
            memory: 30,
        };
        let (release, wait) = std::sync::mpsc::channel();
        let wait = Mutex::new(wait);
        let work = |number: usize| {
            if number == 0 {
                lock(&wait).recv().unwrap();
            }
            (1, number)
        };
        let jobs = (0..200).map(|number| (10, number));
        let results = loosely_ordered(resources, jobs, work, |any_of_first| {
            let mut results = Vec::from_iter((1..100).map_while(|_| any_of_first(100)));
            release.send(()).unwrap();
            results.extend(any_of_first(100));
            results.extend(std::iter::from_fn(|| any_of_first(200)));
            results
        });
        assert!(results[..100].iter().copied().eq((1..100).chain([0])));
        assert_eq!(results.len(), 200);
    }

    #[test]
    fn leaving_early_stops_endless_work_even_on_oversized_jobs() {
        let resources = Resources {
            threads: 3,
            memory: 1,
        };
        let third = ordered(
            resources,
            (0..).map(|n| (5, n)),
            |n| n,
            |results| results.nth(2),
        );
        assert_eq!(third, Some(2));
    }
}
