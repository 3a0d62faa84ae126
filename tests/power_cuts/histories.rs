//! Lives of a phone: an install is interrupted again and again, and between the runs things happen
//! to it. Every run must end with the right partition or a failing status, and one that nothing has
//! made unsafe must succeed.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use edify::blocks::Tuning;
use edify::device::{Access, Kind, System};
use fastrand::Rng;

use crate::blocks::is_saving;
use crate::support::lists::{Incremental, package_with, superblock};
use crate::support::model::{Disk, Fate, Model, Operation, PACKAGE};
use crate::support::package::random_bytes;

const SYSTEM: &str = "/dev/block/by-name/system";
const BLOCK: usize = 4096;
const MOUNT_COUNT: usize = 1024 + 0x34;
/// No list names this block. The script's program lists its file there.
const DIRECTORY: usize = 1;
const ADDED: [u8; BLOCK] = [b'+'; BLOCK];
const RUNS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Hazard {
    /// After the update, a program mounts the partition and adds a file, as addon.d does.
    ScriptChanges,
    /// Some of what the list writes turns to noise.
    Damage,
    /// A backup of the old build is restored, from the start and perhaps not to the end.
    Backup,
    /// Recovery's logs take all the cache's free room.
    Logs,
    CacheInMemory,
    GarbageDiscards,
    DroppedWrites,
    /// Not the phone's fault: the syncs that make notes durable are left out.
    UnsyncedNotes,
}

use Hazard::*;

struct Life {
    hazards: Vec<Hazard>,
    update: Incremental,
    /// Without a filesystem, nothing records the script's changes.
    has_filesystem: bool,
    /// The blocks of the file that the script adds.
    file: Vec<usize>,
    is_in_program: Arc<AtomicBool>,
}

fn block(image: &[u8], number: usize) -> &[u8] {
    &image[number * BLOCK..][..BLOCK]
}

/// Like a real program, it believes a directory that lists the file.
fn add_file(system: &dyn System, file: &[usize]) {
    let partition = system.open(SYSTEM, Access::Update).unwrap();
    let put =
        |data: &[u8], number: usize| partition.write_at(data, (number * BLOCK) as u64).unwrap();
    let mut start = [0; 2 * BLOCK];
    partition.read_at(&mut start, 0).unwrap();
    start[MOUNT_COUNT] += 1;
    put(block(&start, 0), 0);
    partition.sync().unwrap();
    if block(&start, DIRECTORY) != ADDED {
        file.iter().for_each(|&number| put(&ADDED, number));
        partition.sync().unwrap();
        put(&ADDED, DIRECTORY);
        partition.sync().unwrap();
    }
}

impl Life {
    fn new(rng: &mut Rng, hazards: &[Hazard]) -> Self {
        let has = |hazard| hazards.contains(&hazard);
        // Without notes, only a filesystem can tell the script's changes from unfinished work.
        let has_filesystem = (has(CacheInMemory) && has(ScriptChanges)) || rng.u8(..4) > 0;
        // Old builds share the new one's UUID if make_ext4fs made them, and may have been mounted.
        let old_mounts = if has(CacheInMemory) {
            0
        } else {
            rng.u8(..2) * 9
        };
        let mut superblocks = [superblock(rng.u8(1..3), old_mounts), superblock(1, 0)];
        superblocks[0][0] = b'o';
        if !has_filesystem {
            superblocks
                .iter_mut()
                .for_each(|block| block[MOUNT_COUNT + 4] = 0);
        }
        let (size, is_chain) = (rng.usize(14..30), rng.u8(..3) == 0);
        let update =
            Incremental::of_filesystem(rng, size, [&superblocks[0], &superblocks[1]], is_chain);
        let file_blocks = if has(ScriptChanges) {
            rng.usize(1..4)
        } else {
            0
        };
        Self {
            hazards: hazards.to_vec(),
            file: rng.choose_multiple(2..size, file_blocks),
            update,
            has_filesystem,
            is_in_program: Arc::default(),
        }
    }

    fn has(&self, hazard: Hazard) -> bool {
        self.hazards.contains(&hazard)
    }

    fn phone(&self, rng: &mut Rng) -> Disk {
        let program = if self.has(ScriptChanges) {
            "run_program(/tmp/addon);"
        } else {
            ""
        };
        let ending =
            format!("{program} assert(package_extract_file(boot, \"/dev/block/by-name/boot\"));");
        let zip = package_with(&[("system", &self.update)], &ending).stored("boot", "new");
        let (file, is_in_program) = (self.file.clone(), self.is_in_program.clone());
        let addon = move |system: &dyn System| {
            is_in_program.store(true, Relaxed);
            add_file(system, &file);
        };
        let room = self.update.stash_blocks + [0, 8, 100][rng.usize(..3)];
        let mut disk = Disk::default()
            .with_file(PACKAGE, zip.bytes())
            .with_partition("system", &self.update.old)
            .with_partition("boot", "old")
            .with_program("/tmp/addon", Arc::new(addon))
            .with_capacity("/cache", room * BLOCK as u64);
        disk.discards_leave_garbage = self.has(GarbageDiscards);
        match self.has(CacheInMemory) {
            true => disk.with_memory_at("/cache"),
            false => disk,
        }
    }

    fn judge(&self, disk: &Disk) -> Result<(), String> {
        let (found, mut expected) = (disk.partition("system"), self.update.new.clone());
        if self.has(ScriptChanges) {
            expected[MOUNT_COUNT] = found[MOUNT_COUNT];
            for number in self.file.iter().chain([&DIRECTORY]) {
                expected[number * BLOCK..][..BLOCK].copy_from_slice(&ADDED);
            }
        }
        let matters =
            |number: &usize| !self.update.erased.contains(number) || self.file.contains(number);
        let mut blocks = (0..found.len() / BLOCK).filter(matters);
        match blocks.find(|&number| block(found, number) != block(&expected, number)) {
            Some(number) => Err(format!("success, though block {number} is wrong")),
            None => Ok(()),
        }
    }

    /// Runs the install to its end, and picks a moment at which it might have been interrupted.
    fn run(&self, disk: Disk, is_retry: bool, rng: &mut Rng) -> Run {
        let moments = Arc::new(Mutex::new(Vec::new()));
        let (kept, is_in_program) = (moments.clone(), self.is_in_program.clone());
        is_in_program.store(false, Relaxed);
        let (drops, mut flash) = (self.has(DroppedWrites) && rng.bool(), rng.fork());
        let (mut is_over, omits_syncs) = (false, self.has(UnsyncedNotes));
        let model = Model::watched(disk, move |event| {
            let is_script = is_in_program.load(Relaxed) || event.path.ends_with("boot");
            // The last step is the boot image's. After it the install is complete.
            if event.operation != Operation::Read && !is_over {
                kept.lock().unwrap().push((is_script, event.disk.clone()));
            }
            is_over |= event.operation == Operation::Sync && event.path.ends_with("boot");
            let is_on_notes = event.path.ends_with("recovery") && !is_saving(event);
            if omits_syncs && event.operation == Operation::Sync && is_on_notes {
                return Fate::Omitted;
            }
            let is_at_risk =
                drops && event.operation == Operation::Write && event.path.ends_with("system");
            match is_at_risk && !is_script && flash.u8(..12) == 0 {
                true => Fate::Dropped,
                false => Fate::Happens,
            }
        });
        let mut options = Model::options();
        options.is_retry = is_retry;
        options.tuning = Tuning {
            waves: rng.usize(1..7),
            batch_blocks: [4, 1000][rng.usize(..2)],
        };
        let seen = model.install(&options);
        let mut moments = std::mem::take(&mut *moments.lock().unwrap());
        if seen.status == 0 && rng.u8(..5) < 2 {
            moments.retain(|&(is_script, _)| is_script);
        }
        let moment = rng
            .choice(moments)
            .filter(|_| seen.status == 0 || rng.bool());
        Run {
            failure: (seen.status != 0).then(|| seen.screen()),
            interrupted: moment.map_or_else(|| model.disk(), |(_, disk)| disk),
            end: model.disk(),
        }
    }

    fn has_been_mounted(&self, disk: &Disk) -> bool {
        let first = block(disk.partition("system"), 0);
        first[MOUNT_COUNT] > 0 && first[0] != b'o' && !self.has_torn_superblock(disk)
    }

    /// When the program's own write does that, the filesystem is beyond any updater.
    fn has_torn_superblock(&self, disk: &Disk) -> bool {
        let mut first = block(disk.partition("system"), 0).to_vec();
        first[MOUNT_COUNT] = 0;
        first != block(&self.update.new, 0)
    }

    /// Lets somebody at the partition. Returns what it holds afterwards, if it was changed.
    fn meddle(&self, disk: &Disk, rng: &mut Rng) -> Option<Vec<u8>> {
        let mut image = disk.partition("system").to_vec();
        let size = image.len() / BLOCK;
        if self.has(Backup) && rng.u8(..3) == 0 {
            let end = if rng.bool() { size } else { rng.usize(2..size) } * BLOCK;
            image[..end].copy_from_slice(&self.update.old[..end]);
            return Some(image);
        }
        // A mount explains any difference, and no list can vouch for a block that it does not name.
        if self.has(Damage) && !self.has_been_mounted(disk) && rng.bool() {
            let start = rng.usize(2..size);
            let noise = &mut image[start * BLOCK..size.min(start + rng.usize(1..5)) * BLOCK];
            noise.copy_from_slice(&random_bytes(rng, noise.len()));
            return Some(image);
        }
        None
    }

    /// Returns how many runs succeeded after an interruption, and how many failed.
    fn live(&self, rng: &mut Rng) -> Result<[usize; 2], String> {
        let (mut disk, mut tally) = (self.phone(rng), [0; 2]);
        let (mut is_retry, mut is_spoilt) = (false, false);
        for number in 0..RUNS {
            let needs_retry = self.has_been_mounted(&disk) && !self.has_filesystem;
            let may_refuse = is_spoilt || (needs_retry && !is_retry);
            let run = self.run(disk, is_retry, rng);
            let in_run = |problem| format!("run {number}, retry {is_retry}: {problem}");
            match run.failure {
                None => self.judge(&run.end.cut(rng)).map_err(in_run)?,
                Some(ref screen) if may_refuse || screen.contains("does not read back") => {}
                Some(screen) => return Err(in_run(format!("needless failure: {screen}"))),
            }
            tally[usize::from(run.failure.is_some())] += usize::from(number > 0);

            let (is_cut, was_in_program) =
                (rng.u8(..4) > 0, self.has_been_mounted(&run.interrupted));
            disk = if is_cut {
                run.interrupted.cut(rng)
            } else {
                run.interrupted
            };
            if was_in_program && self.has_torn_superblock(&disk) {
                break;
            }
            if is_cut && self.has(CacheInMemory) {
                is_spoilt |= self.update.stash_blocks > 0 || self.has_been_mounted(&disk);
            }
            // A retry believes the note about a partition that keeps no record of its own.
            is_retry = rng.bool() && (self.has_filesystem || !is_spoilt);
            if let Some(image) = self.meddle(&disk, rng) {
                (is_retry, is_spoilt) = (false, image != self.update.old);
                disk = disk.with_partition("system", image);
            }
            if self.has(Logs) {
                let free = disk.free_space("/cache".as_ref()) as usize;
                disk.put(
                    format!("/cache/recovery/last_log.{number}"),
                    Kind::File,
                    &vec![b'l'; free],
                );
            }
        }
        Ok(tally)
    }
}

struct Run {
    /// The screen, if the status was not 0.
    failure: Option<String>,
    interrupted: Disk,
    end: Disk,
}

/// Returns the reruns that succeeded, and those that failed.
fn live_many(lives: u64, hazards_for: impl Fn(&mut Rng) -> Vec<Hazard>) -> [usize; 2] {
    let lives = lives * crate::trial::effort() as u64;
    let (mut problems, mut tally) = (Vec::new(), [0; 2]);
    for seed in 0..lives {
        let rng = &mut Rng::with_seed(seed);
        let hazards = hazards_for(rng);
        match Life::new(rng, &hazards).live(rng) {
            Ok(own) => tally = [0, 1].map(|index| tally[index] + own[index]),
            Err(problem) => problems.push(format!("seed {seed} with {hazards:?}, {problem}")),
        }
    }
    let count = problems.len();
    problems.truncate(3);
    assert!(
        count == 0,
        "{count} of {lives} lives went wrong:\n{}",
        problems.join("\n")
    );
    println!(
        "{lives} lives: {} reruns succeeded, and {} failed",
        tally[0], tally[1]
    );
    tally
}

#[track_caller]
fn survive(hazards: &[Hazard], expects_failures: bool) {
    let [succeeded, failed] = live_many(200, |_| hazards.to_vec());
    assert!(
        succeeded > 100 && (failed > 20) == expects_failures,
        "{succeeded} and {failed}"
    );
}

#[test]
fn damage_between_runs_is_mended_or_refused() {
    survive(&[Damage], true);
}

#[test]
fn a_restored_backup_is_updated_and_half_of_one_is_never_called_finished() {
    survive(&[Backup, ScriptChanges], true);
}

#[test]
fn what_the_script_added_survives_a_rerun() {
    survive(&[ScriptChanges], true);
}

#[test]
fn logs_that_fill_the_cache_stop_no_rerun() {
    survive(&[Logs], false);
}

#[test]
fn a_list_without_stashes_needs_no_cache_to_resume() {
    survive(&[CacheInMemory], true);
}

#[test]
fn nothing_relies_on_what_a_discard_leaves() {
    survive(&[GarbageDiscards], false);
}

#[test]
fn a_dropped_write_fails_its_run_and_loses_nothing() {
    survive(&[DroppedWrites], true);
}

#[test]
fn the_syncs_of_notes_are_needed() {
    let goes_wrong = |seed| {
        let rng = &mut Rng::with_seed(seed);
        Life::new(rng, &[ScriptChanges, UnsyncedNotes])
            .live(rng)
            .is_err()
    };
    assert!((0..200).any(goes_wrong));
}

#[test]
fn any_mixture_ends_right_or_fails() {
    let all = [
        ScriptChanges,
        Damage,
        Backup,
        Logs,
        CacheInMemory,
        GarbageDiscards,
        DroppedWrites,
    ];
    let [succeeded, _] = live_many(600, |rng| all.into_iter().filter(|_| rng.bool()).collect());
    assert!(succeeded > 300);
}
