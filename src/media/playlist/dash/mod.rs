//! DASH manifests (ISO/IEC 23009-1). This file joins the representations of all periods into tracks.

mod probe;
mod scope;
mod segments;
mod template;
mod xml;

use super::{Location, MAX_RENDITIONS, Playlist, Rendition, Segment};
use roxmltree::Node;
use scope::{Period, Scope};
use segments::Lister;
use std::time::Duration;
use xml::{children, duration, time};

pub(super) fn parse(bytes: &[u8], exists: &mut dyn FnMut(&Location) -> bool) -> Option<Playlist> {
    let text = String::from_utf8_lossy(bytes);
    let document = xml::parse(&text)?;
    let mpd = Some(document.root_element()).filter(|root| root.has_tag_name("MPD"))?;
    let live = mpd.attribute("type") == Some("dynamic");
    let total = duration(mpd, "mediaPresentationDuration");
    let published = time(mpd, "publishTime").zip(time(mpd, "availabilityStartTime"));
    let age = published.and_then(|(now, start)| Duration::try_from(now.duration_since(start)).ok());

    let top = Scope::default().enter(mpd)?;
    let mut lister = Lister::new(exists, live);
    let mut tracks = [Track::default(), Track::default()];
    let mut periods = children(mpd, "Period").peekable();
    let mut start = Duration::ZERO;
    while let Some(node) = periods.next() {
        start = duration(node, "start").unwrap_or(start);
        let end = periods.peek().map_or(total, |&next| duration(next, "start"));
        let length = duration(node, "duration").or_else(|| end?.checked_sub(start));
        let period = Period { length, age: age.unwrap_or_default().saturating_sub(start) };
        let in_period = top.enter(node)?;
        let mut found = [Vec::new(), Vec::new()];
        for set in children(node, "AdaptationSet") {
            let in_set = in_period.enter(set)?;
            for node in children(set, "Representation") {
                let Some(track) = track_of(set, node) else { continue };
                if found.iter().map(Vec::len).sum::<usize>() == MAX_RENDITIONS {
                    return None;
                }
                found[track].push((node.attribute("id"), lister.list(&in_set.enter(node)?, node, period)?));
            }
        }
        tracks.iter_mut().zip(found).for_each(|(track, found)| track.append(found));
        if tracks.iter().map(|track| track.0.len()).sum::<usize>() > MAX_RENDITIONS {
            return None;
        }
        start = start.saturating_add(length.unwrap_or_default());
    }
    let tracks: Vec<_> = tracks.into_iter().filter_map(Track::finish).collect();
    (!tracks.is_empty()).then_some(Playlist::Media { tracks, live })
}

/// 0 for video, 1 for audio.
fn track_of(set: Node, representation: Node) -> Option<usize> {
    let mime = representation.attribute("mimeType").or(set.attribute("mimeType"));
    let kind = set.attribute("contentType").or(mime)?;
    ["video", "audio"].iter().position(|known| kind.starts_with(known))
}

/// Each rendition, with the id that it had in its latest period.
#[derive(Default)]
struct Track<'a>(Vec<(Option<&'a str>, Vec<Segment>)>);

impl<'a> Track<'a> {
    /// A period's representations continue the renditions with their ids. The others, such as those of an
    /// advertisement, continue the remaining renditions in order.
    fn append(&mut self, mut period: Vec<(Option<&'a str>, Vec<Segment>)>) {
        let mut remaining = Vec::new();
        for rendition in &mut self.0 {
            match period.iter().position(|(id, _)| *id == rendition.0) {
                Some(same) => rendition.1.extend(period.remove(same).1),
                None => remaining.push(rendition),
            }
        }
        let mut others = period.into_iter();
        for (rendition, (id, segments)) in remaining.into_iter().zip(&mut others) {
            rendition.0 = id;
            rendition.1.extend(segments);
        }
        self.0.extend(others);
    }

    fn finish(self) -> Option<Vec<Rendition>> {
        (!self.0.is_empty()).then(|| self.0.into_iter().map(|(_, segments)| Rendition { segments }).collect())
    }
}
