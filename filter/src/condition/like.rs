//! `LIKE` patterns, matched without backtracking.
//!
//! The `%`s cut a pattern into *sections* of fixed length. The first is anchored to the start of
//! the text and the last to its end. Matching each of the others at its earliest place is never
//! wrong, so the text is read once.

use smallvec::{SmallVec, smallvec};

use crate::domain::{Point, Span, Text};

/// A character of a section. `None` stands for `_`.
type Symbol = Option<char>;

/// A compiled pattern.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Pattern {
    /// What comes before the first wildcard.
    prefix: Box<str>,
    /// The rest of the first section.
    head: Box<[Symbol]>,
    middle: Box<[Needle]>,
    /// What follows the last `%`, if there is one.
    tail: Option<Box<[Symbol]>>,
    substring: Box<str>,
}

impl Pattern {
    /// The most that is kept of a [`substring`](Self::substring). More would seldom tell patterns
    /// apart.
    pub(crate) const MOST_SUBSTRING_BYTES: usize = 64;

    /// A search for a section with a `_` takes a step for each 64 of its characters, at each
    /// character of the text. With no bound, one pattern could hold a broker up for seconds an
    /// item.
    pub(crate) const MOST_GAPPED_CHARACTERS: usize = 64 * ShiftAnd::STACK_WORDS;

    /// `None` if the pattern ends in the middle of an escape. `convert` is applied to each plain character.
    pub(crate) fn new(
        pattern: &str,
        escape: Option<char>,
        convert: fn(char) -> char,
    ) -> Option<Self> {
        let mut sections = sections(pattern, escape)?;
        sections
            .iter_mut()
            .flatten()
            .flatten()
            .for_each(|character| *character = convert(*character));
        let prefix: String = sections[0].iter().map_while(|symbol| *symbol).collect();
        sections[0].drain(..prefix.chars().count());
        let substring = longest_substring(&sections);

        let mut sections = sections.into_iter();
        let (head, tail) = (sections.next()?.into(), sections.next_back().map(Into::into));
        let middle = sections.map(|section| Needle::new(&section)).collect();
        Some(Self { prefix: prefix.into(), head, middle, tail, substring })
    }

    pub(crate) fn is_too_slow(&self) -> bool {
        let mut gapped = self.middle.iter().filter(|needle| matches!(needle, Needle::Gapped(_)));
        gapped.any(|needle| needle.len() > Self::MOST_GAPPED_CHARACTERS)
    }

    /// What every matching string starts with.
    pub(crate) fn prefix(&self) -> &str {
        &self.prefix
    }

    /// Text that every matching string holds somewhere after the prefix. It may be empty.
    pub(crate) fn substring(&self) -> &str {
        &self.substring
    }

    /// The matching strings, if the pattern is a plain string or a plain prefix.
    pub(crate) fn as_span(&self) -> Option<Span> {
        match (&*self.head, &*self.middle, self.tail.as_deref()) {
            ([], [], None) => Some(Span::only(Point::String(Text::new(self.prefix())))),
            ([], [], Some([])) => Some(Span::starting_with(self.prefix())),
            _ => None,
        }
    }

    pub(crate) fn matches(&self, text: &str) -> bool {
        let Some(mut rest) = text.strip_prefix(self.prefix()).map(str::chars) else { return false };
        if !self.head.iter().all(|symbol| fits(*symbol, rest.next())) {
            return false;
        }
        let Some(tail) = &self.tail else { return rest.next().is_none() };
        tail.iter().rev().all(|symbol| fits(*symbol, rest.next_back()))
            && self
                .middle
                .iter()
                .try_fold(rest.as_str(), |rest, needle| needle.skip(rest))
                .is_some()
    }

    pub(crate) fn weight(&self) -> usize {
        /// About as many symbols are compared in the time that one term takes.
        const SYMBOLS_PER_STEP: usize = 16;
        let ends = self.prefix.len() + self.head.len() + self.tail.as_deref().map_or(0, <[_]>::len);
        let symbols = ends + self.middle.iter().map(Needle::len).sum::<usize>();
        self.middle.len() + symbols / SYMBOLS_PER_STEP
    }
}

/// What lies between runs of `%`, and before the first and after the last.
fn sections(pattern: &str, escape: Option<char>) -> Option<Vec<Vec<Symbol>>> {
    let (mut sections, mut section) = (Vec::new(), Vec::new());
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        match character {
            _ if Some(character) == escape => section.push(Some(characters.next()?)),
            '%' if section.is_empty() && !sections.is_empty() => {}
            '%' => sections.push(std::mem::take(&mut section)),
            '_' => section.push(None),
            _ => section.push(Some(character)),
        }
    }
    sections.push(section);
    Some(sections)
}

fn longest_substring(sections: &[Vec<Symbol>]) -> Box<str> {
    let runs = sections.iter().flat_map(|section| section.split(Option::is_none));
    let longest: String =
        runs.max_by_key(|run| run.len()).into_iter().flatten().flatten().collect();
    longest[..longest.floor_char_boundary(Pattern::MOST_SUBSTRING_BYTES)].into()
}

fn fits(symbol: Symbol, character: Option<char>) -> bool {
    character.is_some() && (symbol.is_none() || symbol == character)
}

/// A section between two `%`s, ready to be searched for.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Needle {
    Plain(Box<str>),
    Gapped(Box<ShiftAnd>),
}

impl Needle {
    fn new(section: &[Symbol]) -> Self {
        match section.iter().copied().collect::<Option<String>>() {
            Some(plain) => Self::Plain(plain.into()),
            None => Self::Gapped(Box::new(ShiftAnd::new(section))),
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Plain(plain) => plain.len(),
            Self::Gapped(gapped) => gapped.length,
        }
    }

    /// What follows the earliest occurrence in `text`.
    fn skip<'a>(&self, text: &'a str) -> Option<&'a str> {
        match self {
            Self::Plain(plain) => text.split_once(&**plain).map(|(_, rest)| rest),
            Self::Gapped(gapped) => gapped.skip(text),
        }
    }
}

/// The shift-and search, which follows all partial matches at once: bit `n` of its state says that
/// the first `n + 1` symbols fit the text just read.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct ShiftAnd {
    length: usize,
    /// The places of `_`, 64 to a word.
    wildcards: Box<[u64]>,
    /// For a character and a word, its places in that word. Sorted.
    places: Box<[(char, u32, u64)]>,
}

impl ShiftAnd {
    /// The state of the longest section that a filter may have.
    const STACK_WORDS: usize = 16;

    fn new(section: &[Symbol]) -> Self {
        let mut wildcards = vec![0; section.len().div_ceil(64)];
        let mut places = Vec::new();
        for (place, symbol) in section.iter().enumerate() {
            let (word, bit) = (place / 64, 1 << (place % 64));
            match symbol {
                Some(character) => places.push((*character, word as u32, bit)),
                None => wildcards[word] |= bit,
            }
        }
        places.sort_unstable();
        let places = places
            .chunk_by(|left, right| (left.0, left.1) == (right.0, right.1))
            .map(|same| (same[0].0, same[0].1, same.iter().map(|(.., bit)| bit).sum()))
            .collect();
        Self { length: section.len(), wildcards: wildcards.into(), places }
    }

    fn skip<'a>(&self, text: &'a str) -> Option<&'a str> {
        if text.len() < self.length {
            return None;
        }
        let last = self.length - 1;
        let mut state: SmallVec<[u64; Self::STACK_WORDS]> = smallvec![0; self.wildcards.len()];
        let mut characters = text.chars();
        while state[last / 64] >> (last % 64) == 0 {
            self.advance(&mut state, characters.next()?);
        }
        Some(characters.as_str())
    }

    fn advance(&self, state: &mut [u64], character: char) {
        let first = self.places.partition_point(|(other, ..)| *other < character);
        let mut places = self.places[first..].iter().peekable();
        let mut carry = 1;
        for ((bits, wildcards), word) in state.iter_mut().zip(&self.wildcards).zip(0..) {
            let here = places.next_if(|place| (place.0, place.1) == (character, word));
            let fitting = wildcards | here.map_or(0, |(.., bits)| *bits);
            (*bits, carry) = ((*bits << 1 | carry) & fitting, *bits >> 63);
        }
    }
}
