//! A file that one process at a time may replace, and that is whole at every moment.

use std::ffi::OsString;
use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};

/// As many as Linux follows.
const MOST_SYMLINKS: usize = 40;

/// The sole right to replace a file.
///
/// The lock is on a second file beside it, since the file itself may not exist, and is another after each save.
pub struct Claim {
    /// Absolute and past every symbolic link, so that all its names share a lock, and a save keeps the links.
    path: PathBuf,
    _lock: File,
}

/// The next content of a file, safe on disk under another name.
pub struct Draft<'a> {
    path: PathBuf,
    target: &'a Path,
}

impl Claim {
    pub fn take(path: &Path) -> io::Result<Self> {
        let path = resolve(path)?;
        match fs::metadata(&path) {
            Ok(found) if !found.is_file() => return Err(io::Error::other("it is not a regular file")),
            Ok(found) if found.permissions().readonly() => return Err(io::Error::other("it is read-only")),
            _ => {}
        }
        let lock_path = companion(&path, "lock");
        loop {
            let lock = private().create(true).open(&lock_path)?;
            lock.try_lock().map_err(|error| match error {
                TryLockError::WouldBlock => io::Error::other("another process keeps its state there"),
                TryLockError::Error(error) => error,
            })?;
            // The last owner removes the lock's file, and may have done so since it was opened here.
            if identity(fs::metadata(&lock_path)) == identity(lock.metadata()) {
                return Ok(Self { path, _lock: lock });
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn draft(&self, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<Draft<'_>> {
        let draft = Draft { path: companion(&self.path, "new"), target: &self.path };
        // A crash may have left one.
        let _ = fs::remove_file(&draft.path);
        let mut file = private().create_new(true).open(&draft.path)?;
        if let Ok(old) = fs::metadata(&self.path) {
            // Only root can give a file away, and not every file system has modes.
            let _ = fchown(&file, Some(old.uid()), Some(old.gid()));
            let _ = file.set_permissions(old.permissions());
        }
        write(&mut file)?;
        file.sync_all()?;
        Ok(draft)
    }

    /// Keeps the present content under the first free name of `FILE.1`, `FILE.2` and so on.
    pub fn set_aside(&self) -> io::Result<PathBuf> {
        let numbered = |number: u32| self.path.with_added_extension(number.to_string());
        let copy = (1..u32::MAX).map(numbered).find(|copy| copy.symlink_metadata().is_err());
        let copy = copy.ok_or(ErrorKind::AlreadyExists)?;
        if fs::hard_link(&self.path, &copy).is_err() {
            let mut file = private().create_new(true).open(&copy)?;
            io::copy(&mut File::open(&self.path)?, &mut file)?;
            file.sync_all()?;
        }
        sync_folder(&copy).map(|()| copy)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let _ = fs::remove_file(companion(&self.path, "lock"));
    }
}

impl Draft<'_> {
    pub fn commit(self) -> io::Result<()> {
        fs::rename(&self.path, self.target)?;
        sync_folder(self.target)
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Whether two paths name one file, or would once it is made.
pub fn is_same_file(a: &Path, b: &Path) -> bool {
    identity(fs::metadata(a)).is_some_and(|a| Some(a) == identity(fs::metadata(b)))
        || resolve(a).is_ok_and(|a| resolve(b).is_ok_and(|b| a == b))
}

/// Whether a path leads to a name in `folder` that ends as those of captures do.
pub fn is_capture_in(path: &Path, folder: &Path) -> bool {
    resolve(path).is_ok_and(|path| {
        path.extension().is_some_and(|ending| ending == "pcap")
            && path.parent().is_some_and(|parent| is_same_file(parent, folder))
    })
}

fn identity(metadata: io::Result<fs::Metadata>) -> Option<(u64, u64)> {
    metadata.ok().map(|found| (found.dev(), found.ino()))
}

/// Like [`fs::canonicalize`], but the file need not exist.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MOST_SYMLINKS {
        let is_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
        let (Some(folder), Some(name), false) = (path.parent(), path.file_name(), is_folder) else {
            return Err(io::Error::other("it names a folder"));
        };
        let folder = fs::canonicalize(folder)?;
        match fs::read_link(folder.join(name)) {
            Ok(target) => path = folder.join(target),
            Err(_) => return Ok(folder.join(name)),
        }
    }
    Err(io::Error::other("it has too many levels of symbolic links"))
}

/// A hidden file beside `path`.
fn companion(path: &Path, role: &str) -> PathBuf {
    let mut name = OsString::from(".");
    name.extend([path.file_name().unwrap_or_default(), ".tagline-".as_ref(), role.as_ref()]);
    path.with_file_name(name)
}

/// The state says who talked to whom, which is not for other users to read.
fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).mode(0o600);
    options
}

fn sync_folder(file: &Path) -> io::Result<()> {
    match File::open(file.parent().unwrap_or(file))?.sync_all() {
        // Some file systems cannot sync a folder.
        Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
        synced => synced,
    }
}
