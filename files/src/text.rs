//! Text files as people save them: with a BOM, in UTF-16, or in a legacy code page.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use anyhow::{Context, Result, bail};
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
pub use encoding_rs::Encoding;
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

const MAX_BYTES: u64 = 16 << 20;

/// The encoding of a file that starts with `head`, or an error if it is not text.
pub fn detect(head: &[u8]) -> Result<&'static Encoding> {
    if head.starts_with(b"\xff\xfe\0\0") || head.starts_with(b"\0\0\xfe\xff") {
        bail!("it is in UTF-32; save it as UTF-8");
    }
    if let Some((encoding, _)) = Encoding::for_bom(head) {
        return Ok(encoding);
    }
    for (magic, what) in [
        (&b"PK\x03\x04"[..], "a zip file or a spreadsheet; unpack it, or save it as CSV"),
        (b"\xd0\xcf\x11\xe0", "an old Office file; save it as CSV"),
        (b"\x1f\x8b", "compressed with gzip; unpack it"),
        (b"SQLite format 3", "a SQLite database"),
    ] {
        if head.starts_with(magic) {
            bail!("it is not text, but {what}");
        }
    }
    let zeros = |from: usize| head.iter().skip(from).step_by(2).filter(|byte| **byte == 0).count();
    match (zeros(0) * 4 > head.len(), zeros(1) * 4 > head.len()) {
        (false, true) => return Ok(UTF_16LE),
        (true, false) => return Ok(UTF_16BE),
        _ if head.iter().take(64).any(|byte| *byte == 0) => bail!("it is not text"),
        _ => {}
    }
    // A stray byte, or a character cut off by the end of `head`, does not make UTF-8 something else.
    let wide = head.utf8_chunks().flat_map(|chunk| chunk.valid().chars()).filter(|c| !c.is_ascii()).count();
    let stray = head.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count();
    let cut_off = std::str::from_utf8(head).is_err_and(|error| error.error_len().is_none());
    if wide >= 2 * stray || cut_off && head.len() > 1024 {
        return Ok(UTF_8);
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(head, false);
    Ok(detector.guess(None, Utf8Detection::Deny))
}

/// Reads `source` as UTF-8 with no BOM. Bytes that are invalid in `encoding` become U+FFFD.
pub fn decoded<R: Read>(source: R, encoding: &'static Encoding) -> impl Read + use<R> {
    DecodeReaderBytesBuilder::new().encoding(Some(encoding)).bom_override(true).strip_bom(true).build(source)
}

/// Reads a whole small text file, such as a config, with `\n` for every kind of line end.
pub fn read(path: &Path) -> Result<String> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_BYTES {
            bail!("it is larger than {} MiB", MAX_BYTES >> 20);
        }
        let encoding = detect(&bytes)?;
        let text = io::read_to_string(decoded(&bytes[..], encoding))?;
        // A guessed code page could turn an area into another one, silently and for good.
        if ![UTF_8, UTF_16LE, UTF_16BE].contains(&encoding) || text.contains('\u{fffd}') {
            bail!("it is not valid UTF-8 or UTF-16; save it as UTF-8");
        }
        Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_back(bytes: &[u8]) -> Result<String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        read(file.path())
    }

    #[test]
    fn a_file_saved_on_windows_reads_like_a_clean_one() {
        let clean = "area = \"zürich\"\nname = \"a\"\n";
        let crlf = clean.replace('\n', "\r\n");
        let marked = format!("\u{feff}{crlf}");
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        let ways: [Vec<u8>; 5] = [
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&crlf, u16::to_le_bytes),
            utf16(&crlf, u16::to_be_bytes),
        ];
        for bytes in ways {
            assert_eq!(read_back(&bytes).unwrap(), clean);
        }
    }

    #[test]
    fn one_stray_byte_does_not_change_the_encoding() {
        assert_eq!(detect(&["Büro, Küche, Süd".as_bytes(), b"\xff\n"].concat()).unwrap(), UTF_8);
    }

    #[test]
    fn what_cannot_be_read_for_certain_is_named() {
        assert!(
            format!("{:#}", read_back(b"area = \"z\xfcrich\"\n").unwrap_err()).contains("save it as UTF-8")
        );
        assert!(format!("{:#}", read_back(b"PK\x03\x04").unwrap_err()).contains("spreadsheet"));
    }
}
