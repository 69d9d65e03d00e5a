//! The log's numbered files. Each has a checkpoint near its start, so the oldest can go at any time.

use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::Time;
use super::ledger::Ledger;
use super::record::{FORMAT, Line};

const EXTENSION: &str = "jsonl";
/// A file is written under this name, and gets its number once its checkpoint is whole.
const DRAFT: &str = "draft";
/// The bound is divided into this many files.
const FILES: u64 = 16;
/// Above the length of any line.
const LINE_BYTES: u64 = 320;

/// The files and their numbers, oldest first.
pub fn list(folder: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?.collect::<Result<Vec<_>, _>>()?,
    };
    let paths =
        entries.iter().map(fs::DirEntry::path).filter(|it| it.extension() == Some(EXTENSION.as_ref()));
    let mut files =
        Vec::from_iter(paths.filter_map(|path| Some((path.file_stem()?.to_str()?.parse().ok()?, path))));
    files.sort();
    Ok(files)
}

/// Visits the lines whose text is `wanted`, and returns how many are damaged.
pub fn read(path: &Path, wanted: impl Fn(&str) -> bool, mut visit: impl FnMut(Line)) -> io::Result<u64> {
    let (mut file, mut text, mut damaged) = (BufReader::new(File::open(path)?), Vec::new(), 0);
    let mut next = |text: &mut Vec<u8>| {
        text.clear();
        // A damaged file may have no line ends at all.
        (&mut file).take(1 << 16).read_until(b'\n', text).map(|len| len > 0)
    };
    next(&mut text)?;
    match serde_json::from_slice(&text) {
        Ok(Line::Header { format: FORMAT }) => {}
        Ok(Line::Header { format }) => {
            return Err(io::Error::other(format!(
                "it has format {format}, and this portgate reads {FORMAT}"
            )));
        }
        _ => damaged += 1,
    }
    while next(&mut text)? {
        let whole = str::from_utf8(&text).ok().filter(|it| it.starts_with('{') && it.ends_with("}\n"));
        match whole.map(|text| wanted(text).then(|| serde_json::from_str(text))) {
            Some(None) => {}
            Some(Some(Ok(line))) => visit(line),
            Some(Some(Err(_))) | None => damaged += 1,
        }
    }
    Ok(damaged)
}

pub struct Files {
    folder: PathBuf,
    limit: u64,
    /// The file to append to, and the length of what is whole in it.
    newest: Option<(PathBuf, u64)>,
}

impl Files {
    /// Replays the newest file into `ledger`. It is carried on only if all of it is sound.
    pub fn open(folder: &Path, limit: u64, ledger: &mut Ledger) -> Self {
        let mut recover = || -> io::Result<_> {
            let Some((_, path)) = list(folder)?.pop() else { return Ok(None) };
            match read(&path, |_| true, |line| drop(ledger.replay(line)))? {
                0 => Ok(Some((path.clone(), path.metadata()?.len()))),
                damaged => Err(io::Error::other(format!("{damaged} of its lines are damaged"))),
            }
        };
        let newest = recover().unwrap_or_else(|error| {
            tracing::warn!("leaving the newest file in {} as it is: {error}", folder.display());
            None
        });
        Self { folder: folder.into(), limit, newest }
    }

    /// Has the next write begin a file, whose checkpoint makes up for lines that were left out.
    pub fn start_anew(&mut self) {
        self.newest = None;
    }

    /// Puts all of the lines on disk, or none. `ledger` is the state after them.
    pub fn write(&mut self, lines: &[Line], ledger: &Ledger, now: Time) -> io::Result<()> {
        let mut text = Vec::new();
        emit(&mut text, lines.iter().copied())?;
        // With less, the log would hold little but checkpoints.
        let capacity = (self.limit / FILES).max(2 * LINE_BYTES * ledger.len() as u64);
        match &mut self.newest {
            Some((path, len)) if *len + text.len() as u64 <= capacity && path.exists() => {
                append(path, *len, &text)?;
                *len += text.len() as u64;
            }
            _ => self.newest = Some(self.begin(&text, ledger, now)?),
        }
        if let Err(error) = self.prune() {
            tracing::warn!("cannot remove the oldest files in {}: {error}", self.folder.display());
        }
        Ok(())
    }

    fn begin(&self, text: &[u8], ledger: &Ledger, now: Time) -> io::Result<(PathBuf, u64)> {
        DirBuilder::new().recursive(true).mode(0o700).create(&self.folder)?;
        let number = list(&self.folder)?.last().map_or(1, |(number, _)| number.saturating_add(1));
        let (draft, path) = (self.folder.join(DRAFT), self.folder.join(format!("{number:08}.{EXTENSION}")));
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        let fill = || {
            let mut writer = BufWriter::new(&file);
            emit(&mut writer, [Line::Header { format: FORMAT }])?;
            writer.write_all(text)?;
            emit(&mut writer, ledger.entries().map(Line::Held).chain([Line::Checkpoint { time: now }]))?;
            writer.flush()?;
            file.sync_data()?;
            fs::rename(&draft, &path)
        };
        // The store needs the room that half a file would take.
        fill().inspect_err(|_| drop(fs::remove_file(&draft)))?;
        File::open(&self.folder)?.sync_all()?;
        Ok((path, file.metadata()?.len()))
    }

    fn prune(&self) -> io::Result<()> {
        let mut total = 0;
        for (age, (_, path)) in list(&self.folder)?.into_iter().rev().enumerate() {
            total += path.metadata()?.len();
            if total > self.limit && age > 0 {
                fs::remove_file(path)?;
            }
        }
        Ok(())
    }
}

fn append(path: &Path, len: u64, text: &[u8]) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    file.write_all_at(text, len).and_then(|()| file.sync_data()).inspect_err(|_| drop(file.set_len(len)))
}

fn emit(to: &mut impl Write, lines: impl IntoIterator<Item = Line>) -> io::Result<()> {
    lines.into_iter().try_for_each(|line| {
        serde_json::to_writer(&mut *to, &line)?;
        to.write_all(b"\n")
    })
}
