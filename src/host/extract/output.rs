//! The output folder. Images get their names only once every one of them is whole.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use tempfile::TempDir;

use crate::host::temporary::{MadeFolders, Temporary};
use crate::support::text::shown_path;

pub struct Output {
    folder: PathBuf,
    /// Inside the folder, so that an image moves out of it without a copy.
    scratch: Temporary<TempDir>,
    /// The user's inputs, by their own names and by where links lead.
    inputs: Vec<PathBuf>,
    _made: MadeFolders,
}

impl Output {
    /// `package` has the files that the package is read from.
    pub fn new(folder: &Path, sources: Option<&Path>, package: &[PathBuf]) -> anyhow::Result<Self> {
        let cannot = || format!("cannot write to the folder {}", shown_path(folder));
        let made = MadeFolders::new(folder).with_context(cannot)?;
        let listed = sources.and_then(|sources| fs::read_dir(sources.canonicalize().ok()?).ok());
        let listed = listed.into_iter().flatten().flatten();
        let mut inputs: Vec<PathBuf> = listed.map(|entry| entry.path()).collect();
        let targets = Vec::from_iter(inputs.iter().filter_map(|path| path.canonicalize().ok()));
        inputs.extend(targets.iter().chain(package).cloned());
        let scratch = Temporary::new(|| TempDir::with_prefix_in(".edify-", folder));
        Ok(Self {
            folder: folder.into(),
            scratch: scratch.with_context(cannot)?,
            inputs,
            _made: made,
        })
    }

    pub fn scratch(&self) -> &Path {
        self.scratch.path()
    }

    /// Fails if NAME.img cannot be written without loss.
    pub fn check(&self, name: &str) -> anyhow::Result<()> {
        let file = format!("{name}.img");
        let path = self.folder.join(&file);
        if self
            .inputs
            .contains(&self.folder.canonicalize()?.join(file))
        {
            let path = shown_path(path);
            bail!("{path} is a source, and sources are never changed. Give --out another folder");
        }
        if fs::symlink_metadata(&path).is_ok_and(|found| found.is_dir()) {
            bail!("{} is a folder, where an image should go", shown_path(path));
        }
        Ok(())
    }

    /// Moves these partitions' images into the folder, and returns each one's path and size.
    pub fn keep<'a>(
        self,
        names: impl Iterator<Item = &'a String> + Clone,
    ) -> anyhow::Result<Vec<(PathBuf, u64)>> {
        names.clone().try_for_each(|name| self.check(name))?;
        self.scratch.finish(|scratch| {
            let keep = |name| {
                let file = format!("{name}.img");
                let (draft, path) = (scratch.path().join(&file), self.folder.join(&file));
                let cannot = || format!("cannot write {}", shown_path(&path));
                let size = fs::metadata(&draft).with_context(cannot)?.len();
                fs::rename(&draft, &path).with_context(cannot)?;
                Ok((path, size))
            };
            names.map(keep).collect()
        })
    }
}
