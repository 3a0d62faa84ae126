//! Operations on paths, built from the seam's primitives and so the same behind every system.

use std::io;
use std::path::{Path, PathBuf};

use super::{Access, Context, File, Kind, Metadata, Result, System};

impl dyn System + '_ {
    pub fn open(&self, path: impl AsRef<Path>, access: Access) -> Result<File> {
        let path = path.as_ref();
        let action = match access {
            Access::Create => "create",
            Access::Read | Access::Update => "open",
        };
        let storage = self.open_storage(path, access).context(action, path)?;
        Ok(File::new(path, storage))
    }

    /// Reads a whole file of at most `limit` bytes. Files in `/proc` state no size, so none is trusted.
    pub fn read(&self, path: impl AsRef<Path>, limit: usize) -> Result<Vec<u8>> {
        let file = self.open(&path, Access::Read)?;
        let mut data = Vec::new();
        loop {
            let filled = data.len();
            let room = filled.clamp(4096, 4 << 20);
            let grown = data.try_reserve_exact(room).map_err(io::Error::from);
            grown.context("read", &path)?;
            data.resize(filled + room, 0);
            let count = file.read_up_to(&mut data[filled..], filled as u64)?;
            data.truncate(filled + count);
            if data.len() > limit {
                let problem = format!("it is larger than the limit of {limit} bytes");
                let error = io::Error::new(io::ErrorKind::FileTooLarge, problem);
                return Err(error).context("read", path);
            }
            if count < room {
                return Ok(data);
            }
        }
    }

    /// Makes the creation, renaming or removal of `path` durable.
    pub fn sync_parent(&self, path: &Path) -> Result<()> {
        let parent = parent_of(path);
        self.sync_directory(parent).context("sync", parent)
    }

    /// What is at `path`, following symlinks, if anything is.
    pub fn kind(&self, path: impl AsRef<Path>) -> Option<Kind> {
        self.metadata(path.as_ref()).ok().map(|found| found.kind)
    }

    /// Removes a file, and returns whether there was one.
    pub fn remove_if_present(&self, path: impl AsRef<Path>) -> Result<bool> {
        match self.remove_file(path.as_ref()).context("delete", path) {
            Ok(()) => Ok(true),
            Err(error) if error.is_not_found() => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Creates a directory and its missing parents. Returns those it made, outermost first.
    pub fn make_directories(&self, path: &Path) -> Result<Vec<PathBuf>> {
        let mut missing: Vec<PathBuf> = path
            .ancestors()
            .filter(|ancestor| !ancestor.as_os_str().is_empty())
            .take_while(|ancestor| self.kind(ancestor) != Some(Kind::Directory))
            .map(Path::to_owned)
            .collect();
        missing.reverse();
        for directory in &missing {
            let made = self.make_directory(directory);
            // A path with `..` in it names some directories twice.
            if made.is_err() && self.kind(directory) != Some(Kind::Directory) {
                made.context("create the directory", directory)?;
            }
        }
        Ok(missing)
    }

    /// Visits a tree, children before their directory, without following symlinks below the root.
    pub fn walk(
        &self,
        root: &Path,
        visit: &mut dyn FnMut(&Path, &Metadata) -> Result<()>,
    ) -> Result<()> {
        let mut stack: Vec<(PathBuf, Option<Metadata>)> = vec![(root.to_owned(), None)];
        while let Some((path, entered)) = stack.pop() {
            if let Some(directory) = entered {
                visit(&path, &directory)?;
                continue;
            }
            let metadata = self.symlink_metadata(&path).context("find", &path)?;
            if metadata.kind != Kind::Directory {
                visit(&path, &metadata)?;
                continue;
            }
            let names = self.list(&path).context("list", &path)?;
            stack.push((path.clone(), Some(metadata)));
            stack.extend(names.iter().rev().map(|name| (path.join(name), None)));
        }
        Ok(())
    }
}

/// The directory that holds `path`.
pub fn parent_of(path: &Path) -> &Path {
    match path.parent() {
        Some(parent) if parent.as_os_str().is_empty() => Path::new("."),
        Some(parent) => parent,
        None => path,
    }
}
