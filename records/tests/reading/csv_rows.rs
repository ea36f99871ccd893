//! Rows, cells and the names of columns.

use crate::support::read;

#[test]
fn a_row_is_a_record_and_an_empty_cell_is_absent() {
    read("place,mag,felt\nCrete,4.5,\n,\"\",7\n")
        .is(&[r#"{"place":"Crete","mag":4.5}"#, r#"{"felt":7}"#]);
}

#[test]
fn every_line_end_reads_alike_and_the_last_is_optional() {
    for end in ["\n", "\r\n", "\r"] {
        let outcome = read(["a,b", "1,x", "2,y"].join(end));
        outcome.is(&[r#"{"a":1,"b":"x"}"#, r#"{"a":2,"b":"y"}"#]);
        assert_eq!(outcome.lines, [2, 3]);
    }
}

#[test]
fn blank_rows_are_skipped_but_counted_as_lines() {
    let outcome = read("\n\na,b\n\n1,x\n,\n  \n2,y\n,,,\n\n");
    outcome.is(&[r#"{"a":1,"b":"x"}"#, r#"{"a":2,"b":"y"}"#]);
    assert_eq!(outcome.lines, [5, 8]);
}

#[test]
fn quotes_hold_delimiters_quotes_and_line_ends() {
    let outcome = read("id,note\r\n1,\"a, \"\"b\"\"\r\n\r\nc\"\r\n2,d\r\n");
    outcome.is(&[r#"{"id":1,"note":"a, \"b\"\n\nc"}"#, r#"{"id":2,"note":"d"}"#]);
    assert_eq!(outcome.lines, [2, 5]);
}

#[test]
fn padding_is_dropped_outside_quotes_and_kept_inside() {
    read("a , b, c\n 1 , \"x, y\" ,\" z \"\n").is(&[r#"{"a":1,"b":"x, y","c":" z "}"#]);
}

#[test]
fn quotes_that_hide_nothing_are_part_of_the_text() {
    read("name,size\n\"Al\" Smith,5\" nail\n")
        .is(&[r#"{"name":"\"Al\" Smith","size":"5\" nail"}"#]);
}

#[test]
fn names_keep_their_spaces_and_signs() {
    read("[Size] in m,Cost Total $,#\n1,2,3\n")
        .is(&[r##"{"[Size] in m":1,"Cost Total $":2,"#":3}"##]);
}

#[test]
fn blank_and_repeated_names_are_replaced_without_taking_another() {
    read("a,,a,a_2\n1,2,3,4\n")
        .warns(&["line 1: column 2 has no name", "line 1: column 3 has no name"])
        .has(&[r#"{"a":1,"column_2":2,"a_2_":3,"a_2":4}"#]);
}

#[test]
fn a_delimiter_at_the_end_of_lines_adds_nothing() {
    for table in ["a,b,\n1,2,\n", "a,b\n1,2,\n", "a,b,\n1,2\n"] {
        read(table).is(&[r#"{"a":1,"b":2}"#]);
    }
}

#[test]
fn a_short_row_is_read_with_a_warning() {
    read("a,b,c\n1,2,3\n4,5\n")
        .warns(&["line 3: the row has only 2 of 3 cells"])
        .has(&[r#"{"a":1,"b":2,"c":3}"#, r#"{"a":4,"b":5}"#]);
}

#[test]
fn joined_files_read_as_one() {
    read("\u{feff}a,b\n1,2\n\u{feff}a,b\n3,4\n")
        .warns(&["line 3: skipped a repeat of the header"])
        .has(&[r#"{"a":1,"b":2}"#, r#"{"a":3,"b":4}"#]);
}

#[test]
fn a_row_of_totals_is_kept_and_pointed_out() {
    read("name,n\nAnn,1\nTotal,1\n")
        .warns(&["line 3: \"Total\" looks like a row of totals"])
        .has(&[r#"{"name":"Ann","n":1}"#, r#"{"name":"Total","n":1}"#]);
}

#[test]
fn a_wide_row_keeps_every_cell_in_order() {
    let join = |cell: fn(u32) -> String| (0..100).map(cell).collect::<Vec<_>>().join(",");
    let table = format!("{}\n{}\n", join(|n| format!("c{n}")), join(|n| n.to_string()));
    read(table).is(&[&format!("{{{}}}", join(|n| format!("\"c{n}\":{n}")))]);
}
