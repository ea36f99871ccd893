//! Advice for the mistakes that people commonly make in a filter.

use super::lexer::{Keyword, Token};
use crate::condition::{Comparison, Operator};

pub(super) const QUOTE_IN_STRING: &str = "to put a quote inside a string, double it: 'it''s'";
pub(super) const BRACKET_IN_NAME: &str = "to put `]` inside a name, double it: [size[0]]]";
pub(super) const NOT_A_NUMBER: &str =
    "text and dates go in quotes, and a name that starts with a digit goes in [brackets]";
pub(super) const LARGE_INTEGER: &str = "add `.0` for the nearest float, or quote it if it is text";
pub(super) const VALUES_IN_PARENTHESES: &str = "values go in parentheses: net IN ('ci', 'nc')";
pub(super) const DANGLING_ESCAPE: &str = "to match the escape character itself, double it";
pub(super) const FLATTEN: &str = "a chain of AND or of OR needs no parentheses, however long";

pub(super) const TOPIC_WILDCARDS: &str =
    "+ and # each stand for a whole level, and # only at the end: 'fleet/+/gps/#'";
pub(super) const PATH_WILDCARDS: &str = "* stands for one index, between dots: 'b' IN lines.*.sku";

/// Advice on a call of a function that there is not. Its name is in capitals.
pub(super) fn for_function(name: &str) -> &'static str {
    match name {
        "NOW" | "CURRENT_TIMESTAMP" | "GETDATE" | "TODAY" => {
            "no function reads the present time, since brokers would disagree; give a time, as in TIMESTAMP('2026-03-01T10:00:00Z')"
        }
        _ => {
            "there are LOWER, UPPER, LENGTH, TRIM, SUBSTRING, CONCAT, ABS, ROUND, COALESCE, CAST, TIMESTAMP, PUBLISHED, DISTANCE, ANY and TOPIC; a name with parentheses goes in [brackets]"
        }
    }
}

/// Advice on finding `found` where it does not belong, just after `previous`.
pub(super) fn between(previous: &Token<'_>, found: &Token<'_>) -> Option<&'static str> {
    use Keyword::{Is, Like, Not, Null};
    use Token::{Comparison as Compare, Keyword as Word, Name, Number, Stray};

    Some(match (previous, found) {
        (_, Stray('&')) => "write AND instead of &&",
        (_, Stray('|')) => "write OR instead of ||",
        (_, Stray('!')) => "write NOT instead of !",
        (_, Stray('‘' | '’' | '“' | '”' | '„' | '«' | '»')) => {
            "this is a curly quote; strings take straight ones, ' or \""
        }
        (Name(_), Stray('.')) => {
            "to test an array's objects, write 'b' IN lines.*.sku, or ANY(lines, sku = 'b')"
        }
        (_, Stray('`')) => "a name with odd characters goes in [brackets]",
        (_, Token::Operator(Operator::Remainder) | Stray('~')) => {
            "patterns go in quotes after LIKE: place LIKE '%Alaska'"
        }
        (Compare(Comparison::NotEqual), Word(Null)) => "to ask for presence, write IS NOT NULL",
        (_, Word(Null)) => "to ask for absence, write IS NULL; an attribute of this name is [null]",
        (Word(Is), _) => "IS takes only NULL or NOT NULL; compare values with = or <>",
        (Compare(_), Compare(_)) => "the comparisons are =, <>, <, <=, > and >=",
        (Word(Not), Compare(_)) => "for \"not equal\" write <>; an attribute of this name is [not]",
        (Word(Keyword::True | Keyword::False), Compare(_)) => return None,
        (Number(_) | Name(_) | Token::String(_), Compare(_)) => {
            "join comparisons with AND, or write x BETWEEN 1 AND 5"
        }
        (Token::String(_), Name(_)) => QUOTE_IN_STRING,
        (Word(Like), Name(_)) => "a pattern goes in quotes",
        (Word(Keyword::In), Token::String(_) | Number(_)) => VALUES_IN_PARENTHESES,
        (Name(_), Name(_) | Number(_) | Stray(_)) => {
            "a name with spaces or odd characters goes in [brackets], and a string in 'quotes'"
        }
        (Token::End | Token::Open | Token::Operator(_) | Compare(_) | Word(_), Word(_)) => {
            "this is a keyword; if it is meant as a name, put it in [brackets]"
        }
        _ => return None,
    })
}
