//! Reads a manifest's XML in bounded time, and the values of its attributes.

use crate::media::playlist::MAX_SEGMENTS;
use roxmltree::{Document, Node, ParsingOptions};
use std::collections::BTreeSet;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

/// An element and some white space for each segment, and as much again for the rest.
const MAX_NODES: u32 = 4 * MAX_SEGMENTS as u32;
/// In one element. The XML parser compares each pair of attributes, and their namespace URIs.
const MAX_ATTRIBUTES: usize = 128;
/// Distinct declarations in one manifest. The XML parser searches them for each name.
const MAX_NAMESPACES: usize = 32;
/// The longest declaration of a namespace, in bytes.
const MAX_DECLARATION: usize = 256;

pub(super) fn parse(text: &str) -> Option<Document<'_>> {
    let mut namespaces = BTreeSet::new();
    // A tag cannot contain '<', so no tag is split.
    for tag in text.split('<').filter(|tag| !tag.starts_with('!')) {
        if tag.matches('=').count() > MAX_ATTRIBUTES {
            return None;
        }
        for (at, _) in tag.match_indices("xmlns").filter(|&(at, _)| tag[..at].ends_with(char::is_whitespace))
        {
            namespaces.insert(declaration(&tag.as_bytes()[at..])?);
            if namespaces.len() > MAX_NAMESPACES {
                return None;
            }
        }
    }
    // Without a DTD there are no entities to expand. The parser does not recurse, so any depth is safe.
    let options = ParsingOptions { allow_dtd: false, nodes_limit: MAX_NODES, ..Default::default() };
    Document::parse_with_options(text, options).ok()
}

/// `text` up to the closing quote of its first value, if that is within `MAX_DECLARATION`.
fn declaration(text: &[u8]) -> Option<&[u8]> {
    let text = &text[..text.len().min(MAX_DECLARATION)];
    let open = text.iter().position(|byte| b"'\"".contains(byte))?;
    let length = text[open + 1..].iter().position(|&byte| byte == text[open])?;
    Some(&text[..=open + length])
}

pub(super) fn children<'a>(node: Node<'a, 'a>, name: &'static str) -> impl Iterator<Item = Node<'a, 'a>> {
    node.children().filter(move |child| child.has_tag_name(name))
}

pub(super) fn number<T: FromStr>(node: Node, name: &str) -> Option<T> {
    node.attribute(name)?.trim().parse().ok()
}

/// A time without a zone is taken as UTC.
pub(super) fn time(node: Node, name: &str) -> Option<jiff::Timestamp> {
    number(node, name).or_else(|| format!("{}Z", node.attribute(name)?.trim()).parse().ok())
}

/// Years and months have no fixed length, and are accepted only as the zeros that some packagers write.
pub(super) fn duration(node: Node, name: &str) -> Option<Duration> {
    let text = node.attribute(name)?.trim();
    // Packagers print floats in full, but the parser takes no more than nanoseconds.
    let span: jiff::Span = match text.split_once('.') {
        Some((whole, fraction)) => format!("{whole}.{:.9}S", fraction.strip_suffix('S')?).parse().ok()?,
        None => text.parse().ok()?,
    };
    span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()
}

/// From "first-last", which includes the last byte.
pub(super) fn byte_range(text: &str) -> Option<Range<u64>> {
    let (first, last) = text.trim().split_once('-')?;
    Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?).filter(|range| !range.is_empty())
}
