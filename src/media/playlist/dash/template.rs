//! Expands a template such as `chunk-$Number%05d$.m4s` into a segment's path.

use super::xml::number;
use crate::media::playlist::{MAX_PATH, resolve};
use roxmltree::Node;

pub(super) struct Template<'a> {
    base: &'a [u8],
    media: &'a str,
    id: &'a str,
    bandwidth: Option<u64>,
}

impl<'a> Template<'a> {
    pub(super) fn new(base: &'a [u8], media: &'a str, representation: Node<'a, 'a>) -> Option<Self> {
        let media = media.split(['?', '#']).next().filter(|media| (1..=MAX_PATH).contains(&media.len()))?;
        let id = representation.attribute("id").unwrap_or_default();
        (id.len() <= MAX_PATH).then(|| Template {
            base,
            media,
            id,
            bandwidth: number(representation, "bandwidth"),
        })
    }

    /// How many bytes `path` reads, however short its result.
    pub(super) fn size(&self) -> usize {
        self.media.len() + self.id.len()
    }

    pub(super) fn path(&self, (number, time): (u64, u64)) -> Option<Vec<u8>> {
        let mut uri = String::new();
        // Identifiers stand between pairs of dollar signs, so every second piece is one.
        for (i, piece) in self.media.split('$').enumerate() {
            match piece {
                _ if i % 2 == 0 => uri.push_str(piece),
                "" => uri.push('$'),
                "RepresentationID" => uri.push_str(self.id),
                _ => {
                    let (name, format) = piece.split_once('%').unwrap_or((piece, "d"));
                    let value = match name {
                        "Number" => number,
                        "Time" => time,
                        "Bandwidth" => self.bandwidth?,
                        _ => return None,
                    };
                    let width: usize = match format.strip_suffix(['d', 'i', 'u'])? {
                        "" => 0,
                        digits => digits.parse().ok().filter(|&width| width <= MAX_PATH)?,
                    };
                    let digits = value.to_string();
                    uri.push_str(&"0".repeat(width.saturating_sub(digits.len())));
                    uri.push_str(&digits);
                }
            }
            if uri.len() > MAX_PATH {
                return None;
            }
        }
        resolve(self.base, uri.as_bytes())
    }
}
