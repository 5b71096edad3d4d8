//! A log's bytes, from a file or a pipe, as text that can be read more than once.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    os::unix::fs::FileExt,
    path::Path,
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use dssp_files::text::{self, Encoding};

const BLOCK: usize = 64 << 10;
/// A pipe is copied to a temporary file for this long, or up to this size. Its form is settled on
/// that much, and the rest is read as it comes.
const SPOOL_FOR: Duration = Duration::from_secs(3);
const SPOOL_BYTES: u64 = 256 << 20;

pub(super) type Text = Box<dyn BufRead + Send>;

pub(super) struct Input {
    file: File,
    /// A logger may still be writing, and both passes must see the same rows.
    length: u64,
    live: Option<Pipe>,
    encoding: &'static Encoding,
    guessed: bool,
}

/// Reads a file from the start, whoever else is reading it.
struct Part {
    file: File,
    offset: u64,
}

impl Read for Part {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|count| self.offset += *count as u64)
    }
}

struct Pipe {
    blocks: Receiver<io::Result<Vec<u8>>>,
    current: io::Cursor<Vec<u8>>,
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.fill_buf()?.is_empty() {
            self.current = io::Cursor::new(self.blocks.recv().unwrap_or(Ok(Vec::new()))?);
        }
        self.current.read(buffer)
    }
}

fn spool(mut source: impl Read + Send + 'static) -> Result<(File, Option<Pipe>)> {
    let (sender, blocks) = mpsc::sync_channel(4);
    std::thread::Builder::new().spawn(move || {
        let mut buffer = vec![0; BLOCK];
        loop {
            let block = source.read(&mut buffer).map(|count| buffer[..count].to_vec());
            if block.as_ref().is_ok_and(Vec::is_empty) || sender.send(block).is_err() {
                break;
            }
        }
    })?;
    let (mut file, mut bytes, mut lines) =
        (tempfile::tempfile().context("cannot make a temporary file")?, 0, 0);
    // The time runs from when there is a header and a row to go by.
    let mut deadline = None;
    while bytes < SPOOL_BYTES {
        let block = match deadline {
            None => blocks.recv().map_err(|_| RecvTimeoutError::Disconnected),
            Some(deadline) if Instant::now() >= deadline => break,
            Some(deadline) => blocks.recv_timeout(deadline - Instant::now()),
        };
        match block {
            Ok(block) => {
                let block = block?;
                file.write_all(&block)?;
                (bytes, lines) =
                    (bytes + block.len() as u64, lines + block.iter().filter(|byte| **byte == b'\n').count());
                deadline = deadline.or((lines >= 2).then(|| Instant::now() + SPOOL_FOR));
            }
            Err(RecvTimeoutError::Timeout) => break,
            Err(RecvTimeoutError::Disconnected) => return Ok((file, None)),
        }
    }
    Ok((file, Some(Pipe { blocks, current: io::Cursor::default() })))
}

impl Input {
    pub(super) fn open(path: &Path, encoding: Option<&'static Encoding>) -> Result<Self> {
        let (file, live) = match (path != Path::new("-")).then(|| File::open(path)).transpose()? {
            Some(file) if file.metadata()?.is_file() => (file, None),
            Some(file) if file.metadata()?.is_dir() => bail!("it is a directory; name the files in it"),
            Some(pipe) => spool(pipe)?,
            None => spool(io::stdin())?,
        };
        let mut input = Self {
            length: file.metadata()?.len(),
            file,
            live,
            encoding: encoding.unwrap_or(text::detect(b"")?),
            guessed: encoding.is_none(),
        };
        if input.guessed {
            input.encoding = input.detect()?;
        }
        Ok(input)
    }

    fn bytes(&self) -> Result<impl Read + use<>> {
        Ok(Part { file: self.file.try_clone()?, offset: 0 }.take(self.length))
    }

    /// The first letter outside ASCII may be far into the file.
    fn detect(&self) -> Result<&'static Encoding> {
        let (mut bytes, mut block) = (self.bytes()?, Vec::new());
        bytes.by_ref().take(BLOCK as u64).read_to_end(&mut block)?;
        let first = text::detect(&block)?;
        while first.name() == "UTF-8" && block.is_ascii() && !block.is_empty() {
            block.clear();
            bytes.by_ref().take(BLOCK as u64).read_to_end(&mut block)?;
            if !block.is_ascii() {
                block.retain(|byte| *byte != 0);
                return Ok(text::detect(&block).unwrap_or(first));
            }
        }
        Ok(first)
    }

    /// The name of the code page, if it had to be guessed.
    pub(super) fn guess(&self) -> Option<&'static str> {
        Some(self.encoding.name()).filter(|name| self.guessed && !name.starts_with("UTF"))
    }

    pub(super) fn is_live(&self) -> bool {
        self.live.is_some()
    }

    fn text(&self, bytes: impl Read + Send + 'static) -> Text {
        Box::new(BufReader::with_capacity(BLOCK, text::decoded(bytes, self.encoding)))
    }

    /// What had arrived when it was opened.
    pub(super) fn so_far(&self) -> Result<Text> {
        Ok(self.text(self.bytes()?))
    }

    /// That, and then the rest of a pipe.
    pub(super) fn all(&mut self) -> Result<Text> {
        match self.live.take() {
            Some(pipe) => Ok(self.text(self.bytes()?.chain(pipe))),
            None => self.so_far(),
        }
    }
}
