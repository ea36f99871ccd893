//! Gives each broker a name of its own, and finds a broker by what a user calls it.

use std::collections::{HashMap, HashSet};

use unicode_normalization::UnicodeNormalization;

use super::error::{TopologyError, TopologyErrorKind, excerpt, first_few, printable};
use super::{Node, Topology};

/// The longest name that a broker's settings allow.
const LONGEST_BYTES: usize = 255;
const MOST_IDS_SHOWN: usize = 20;

impl Topology {
    /// The node with this name, or else with this label, or else with this id.
    ///
    /// # Errors
    ///
    /// If there is none, or if several nodes have the label.
    pub fn find(&self, word: &str) -> Result<usize, TopologyError> {
        if let Some(named) = self.nodes.iter().position(|node| node.name == word) {
            return Ok(named);
        }
        let has_label = |&index: &usize| self.nodes[index].label.as_deref() == Some(word);
        let labelled: Vec<usize> = (0..self.nodes.len()).filter(has_label).collect();
        match labelled[..] {
            [] => {
                self.nodes.iter().position(|node| node.id == word).ok_or_else(|| self.unknown(word))
            }
            [only] => Ok(only),
            [first, ..] => {
                let ids = labelled.iter().map(|&index| self.nodes[index].id.as_str());
                let ids = first_few(ids, MOST_IDS_SHOWN);
                let name = self.nodes[first].name.clone();
                Err(TopologyErrorKind::AmbiguousLabel { label: excerpt(word), ids, name }.into())
            }
        }
    }

    fn unknown(&self, word: &str) -> TopologyError {
        let given = excerpt(word);
        let wanted = given.to_lowercase();
        let nearest = (self.nodes.iter())
            .map(|node| (strsim::jaro_winkler(&wanted, &node.name.to_lowercase()), &node.name))
            .min_by(|(one, _), (other, _)| other.total_cmp(one))
            .map(|(_, name)| name.clone())
            .unwrap_or_default();
        TopologyErrorKind::UnknownBroker { given, nearest }.into()
    }
}

/// Names every node. Each form of name is tried for all nodes before the next form, so that a
/// made-up name never displaces a label.
pub(super) fn assign(nodes: &mut [Node]) {
    let mut uses = HashMap::<String, usize>::new();
    for label in nodes.iter().filter_map(|node| node.label.clone()) {
        *uses.entry(label).or_default() += 1;
    }
    let mut taken = HashSet::new();
    let mut offer = |form: &mut dyn FnMut(&Node) -> Option<String>| {
        for node in nodes.iter_mut().filter(|node| node.name.is_empty()) {
            let fits = |name: &String| (1..=LONGEST_BYTES).contains(&name.len());
            node.name = (form(node).filter(fits))
                .filter(|name| taken.insert(name.clone()))
                .unwrap_or_default();
        }
        nodes.iter().all(|node| !node.name.is_empty())
    };
    offer(&mut |node| node.label.clone().filter(|label| uses[label] == 1));
    offer(&mut |node| Some(format!("{} ({})", node.label.as_ref()?, tidy(&node.id))));
    offer(&mut |node| Some(tidy(&node.id)));
    // What is left has an id that is too long, or that another node has as its label.
    let mut numbers = 2_usize..;
    while !offer(&mut |node| Some(tidy(&format!("{} ({})", excerpt(&node.id), numbers.next()?)))) {}
}

/// The text as it can be typed: with plain spaces only, accents joined to their letters, and
/// nothing invisible at its ends.
pub(super) fn tidy(text: &str) -> String {
    printable(text).trim_matches(is_blank).replace(char::is_whitespace, " ").nfc().collect()
}

/// White space, and the characters without width that come along with pasted text.
pub(super) fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{200b}' | '\u{feff}')
}
