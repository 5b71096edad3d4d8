//! Writes a result as one JSON object while its chunks arrive, so that its size does not matter.

use dssp_schemas::{Answer, Encoding, Status};

#[derive(Default)]
pub struct JsonPages {
    opened: bool,
    has_rows: bool,
}

impl JsonPages {
    /// The text for the next page. In a result of several, the rows come first, as its status is known only at the end.
    pub fn write(&mut self, page: &mut Answer) -> Vec<u8> {
        let last = page.status != Status::More;
        if last && !self.opened {
            return Encoding::Json.encode(page);
        }
        let mut text =
            if std::mem::replace(&mut self.opened, true) { Vec::new() } else { b"{\"rows\":[".to_vec() };
        for row in &page.rows {
            text.extend(std::mem::replace(&mut self.has_rows, true).then_some(b','));
            text.extend(Encoding::Json.encode(row));
        }
        if last {
            let (rows, _) = (std::mem::take(&mut page.rows), page.chunk.take());
            let rest = Encoding::Json.encode(page);
            text.extend(
                [b"],", rest[1..].strip_suffix(b",\"rows\":[]}").unwrap_or(&rest[1..rest.len() - 1]), b"}"]
                    .concat(),
            );
            page.rows = rows;
        }
        text
    }
}
