//! The output folder. Images get their names only once every one of them is whole.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use tempfile::TempDir;

use crate::support::text::shown_path;

pub struct Output {
    folder: PathBuf,
    /// Inside the folder, so that an image moves out of it without a copy.
    scratch: TempDir,
    /// The user's inputs, by their own names and by where links lead.
    inputs: Vec<PathBuf>,
    _made: MadeFolders,
}

/// Folders made for the output, innermost first. Those that stay empty go again.
struct MadeFolders(Vec<PathBuf>);

impl Drop for MadeFolders {
    fn drop(&mut self) {
        self.0.iter().for_each(|folder| _ = fs::remove_dir(folder));
    }
}

impl Output {
    pub fn new(folder: &Path, sources: Option<&Path>, zip: &Path) -> anyhow::Result<Self> {
        let absent = folder.ancestors().take_while(|ancestor| !ancestor.exists());
        let made = MadeFolders(absent.map(Path::to_owned).collect());
        let cannot = || format!("cannot write to the folder {}", shown_path(folder));
        fs::create_dir_all(folder).with_context(cannot)?;
        let listed = sources.and_then(|sources| fs::read_dir(sources.canonicalize().ok()?).ok());
        let listed = listed.into_iter().flatten().flatten();
        let mut inputs: Vec<PathBuf> = listed.map(|entry| entry.path()).collect();
        let targets = inputs.iter().map(PathBuf::as_path).chain([zip]);
        let targets: Vec<_> = targets
            .filter_map(|path| path.canonicalize().ok())
            .collect();
        inputs.extend(targets);
        Ok(Self {
            folder: folder.into(),
            scratch: TempDir::with_prefix_in(".edify-", folder).with_context(cannot)?,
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
        mut names: impl Iterator<Item = &'a String> + Clone,
    ) -> anyhow::Result<Vec<(PathBuf, u64)>> {
        let mut kept = Vec::new();
        names.clone().try_for_each(|name| self.check(name))?;
        for file in names.by_ref().map(|name| format!("{name}.img")) {
            let (draft, path) = (self.scratch().join(&file), self.folder.join(&file));
            let cannot = || format!("cannot write {}", shown_path(&path));
            let size = fs::metadata(&draft).with_context(cannot)?.len();
            fs::rename(&draft, &path).with_context(cannot)?;
            kept.push((path, size));
        }
        Ok(kept)
    }
}
