//! Edify's tokens.

use std::borrow::Cow;

use nom::branch::alt;
use nom::bytes::complete::{is_not, tag, take, take_till, take_while1};
use nom::character::complete::{char, multispace1};
use nom::combinator::{consumed, eof, map_opt, recognize, rest, value as constant};
use nom::multi::many0_count;
use nom::sequence::preceded;
use nom::{IResult, Parser};

use super::Operator;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token {
    /// A quoted or bare string.
    Word,
    If,
    Then,
    Else,
    Endif,
    Open,
    Close,
    Comma,
    Not,
    Binary(Operator),
    /// A quote with no partner, and all that follows it.
    UnclosedString,
    /// One byte that starts no token.
    Stray,
    End,
}

type Lexed<'a, T> = IResult<&'a [u8], T, ()>;

/// Skips white space and comments.
pub fn blank(input: &[u8]) -> Lexed<'_, usize> {
    let comment = recognize((char('#'), take_till(|byte| byte == b'\n')));
    many0_count(alt((multispace1, comment))).parse(input)
}

/// Reads one token and its text. Every input has one.
pub fn token(input: &[u8]) -> Lexed<'_, (Token, &[u8])> {
    let any = alt((
        bare_word,
        constant(Token::Word, quoted),
        punctuation,
        constant(Token::UnclosedString, (char('"'), rest)),
        constant(Token::End, eof),
        constant(Token::Stray, take(1usize)),
    ));
    consumed(any)
        .map(|(text, token)| (token, text))
        .parse(input)
}

fn bare_word(input: &[u8]) -> Lexed<'_, Token> {
    let word = take_while1(|byte: u8| byte.is_ascii_alphanumeric() || b"_:/.".contains(&byte));
    let classify = |word: &[u8]| match word {
        b"if" => Token::If,
        b"then" => Token::Then,
        b"else" => Token::Else,
        b"endif" => Token::Endif,
        _ => Token::Word,
    };
    word.map(classify).parse(input)
}

fn quoted(input: &[u8]) -> Lexed<'_, &[u8]> {
    let piece = alt((is_not("\"\\"), preceded(char('\\'), take(1usize))));
    recognize((char('"'), many0_count(piece), char('"'))).parse(input)
}

fn punctuation(input: &[u8]) -> Lexed<'_, Token> {
    alt((
        constant(Token::Open, char('(')),
        constant(Token::Close, char(')')),
        constant(Token::Comma, char(',')),
        constant(Token::Binary(Operator::Then), char(';')),
        constant(Token::Binary(Operator::Join), char('+')),
        constant(Token::Binary(Operator::Or), tag("||")),
        constant(Token::Binary(Operator::And), tag("&&")),
        constant(Token::Binary(Operator::Equal), tag("==")),
        constant(Token::Binary(Operator::NotEqual), tag("!=")),
        constant(Token::Not, char('!')),
    ))
    .parse(input)
}

fn escape(input: &[u8]) -> Lexed<'_, u8> {
    let hex_byte = map_opt(take(2usize), |digits: &[u8]| {
        hex::decode(digits).ok()?.pop()
    });
    let meaning = alt((
        constant(b'\n', char('n')),
        constant(b'\t', char('t')),
        constant(b'"', char('"')),
        constant(b'\\', char('\\')),
        preceded(char('x'), hex_byte),
    ));
    preceded(char('\\'), meaning).parse(input)
}

/// The value of the string that starts `input`. An unknown escape stays as typed, and a NUL ends the value.
pub fn value(input: &[u8]) -> Cow<'_, [u8]> {
    let text = token(input).map_or(&[][..], |(_, (_, text))| text);
    let [b'"', inner @ .., b'"'] = text else {
        return text.into();
    };
    if !inner.iter().any(|byte| matches!(byte, b'\\' | 0)) {
        return inner.into();
    }
    let (mut left, mut out) = (inner, Vec::with_capacity(inner.len()));
    while let Ok((rest, byte @ 1..)) = alt((escape, nom::number::complete::u8)).parse(left) {
        out.push(byte);
        left = rest;
    }
    out.into()
}
