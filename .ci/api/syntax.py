"""Writes the types and signatures of rustdoc's JSON as Rust, with paths that any crate can use."""

from collections.abc import Iterable, Mapping

from surface import Definition, Json, Library, variant

# rustdoc gives the path at which a type is defined, which may go through private modules. So the
# public path of a type from outside the workspace is guessed: `its_crate::Name`, or for the
# standard library `std::first_module::Name`. Where that guess is wrong, this table gives the public
# module, by the type's crate and name.
FOREIGN_MODULES = {
    ("rustls", "CryptoProvider"): "rustls::crypto",
    ("serde_core", "DeserializeOwned"): "serde_core::de",
    ("std", "AtomicU64"): "std::sync::atomic",
    ("tokio", "AsyncRead"): "tokio::io",
    ("tokio", "AsyncWrite"): "tokio::io",
    ("tokio", "TcpStream"): "tokio::net",
    ("tokio_util", "Decoder"): "tokio_util::codec",
    ("tokio_util", "Encoder"): "tokio_util::codec",
    ("toml", "Error"): "toml::de",
}


def angled(parts: Iterable[str]) -> str:
    """`<A, B>`, or nothing if there are no parts."""
    parts = list(parts)
    return f"<{', '.join(parts)}>" if parts else ""


class Syntax:
    """Each method takes the part of rustdoc's JSON that it is named for, and returns Rust."""

    def __init__(self, library: Library, public_paths: Mapping[Definition, str]) -> None:
        """`public_paths` maps where each workspace item is defined to a path that is public."""
        self.library = library
        self.public_paths = public_paths
        # The crates that are named in the Rust returned so far.
        self.crates: set[str] = set()

    def path(self, path: Json) -> str:
        definition = self.library.definition(path["id"])
        crate, name = definition[0], definition[-1]
        if crate.startswith("eddy_"):
            text = self.public_paths[definition]
        else:
            crate = "std" if crate in ("core", "alloc") else crate
            usual = f"std::{definition[1]}" if crate == "std" else crate
            text = f"{FOREIGN_MODULES.get((crate, name), usual)}::{name}"
        self.crates.add(text.split("::")[0])
        return text + self.arguments(path["args"])

    def arguments(self, arguments: Json) -> str:
        match variant(arguments or "none"):
            case "none", _:
                return ""
            case "parenthesized", {"inputs": inputs, "output": output}:
                return f"({', '.join(map(self.type, inputs))}){self.output(output)}"
            case "angle_bracketed", {"args": args, "constraints": constraints}:
                return angled([*map(self.argument, args), *map(self.constraint, constraints)])
        raise NotImplementedError(arguments)

    def argument(self, argument: Json) -> str:
        match variant(argument):
            case "lifetime", str(name):
                return name
            case "type", inner:
                return self.type(inner)
        raise NotImplementedError(argument)

    def constraint(self, constraint: Json) -> str:
        match variant(constraint["binding"]):
            case "equality", {"type": inner}:
                return f"{constraint['name']} = {self.type(inner)}"
            case "constraint", bounds:
                return f"{constraint['name']}: {self.bounds(bounds)}"
        raise NotImplementedError(constraint)

    def type(self, value: Json) -> str:
        match variant(value):
            case "generic" | "primitive", str(name):
                return name
            case "resolved_path", path:
                return self.path(path)
            case "tuple", elements:
                return f"({''.join(f'{self.type(element)},' for element in elements)})"
            case "slice", element:
                return f"[{self.type(element)}]"
            case "array", {"type": element, "len": length}:
                return f"[{self.type(element)}; {length}]"
            case "borrowed_ref", {"lifetime": lifetime, "is_mutable": is_mutable, "type": inner}:
                prefix = f"{lifetime} " if lifetime else ""
                return f"&{prefix}{'mut ' if is_mutable else ''}{self.type(inner)}"
            case "impl_trait", bounds:
                return f"(impl {self.bounds(bounds)})"
            case "dyn_trait", {"traits": traits, "lifetime": lifetime}:
                parts = [self.path(trait["trait"]) for trait in traits]
                return f"(dyn {' + '.join(parts + [lifetime] * bool(lifetime))})"
            case "function_pointer", {"sig": {"inputs": inputs, "output": output}}:
                return f"fn({', '.join(self.type(t) for _, t in inputs)}){self.output(output)}"
            case "qualified_path", {"name": name, "self_type": owner, "trait": trait}:
                if not trait["path"]:
                    return f"{self.type(owner)}::{name}"
                return f"<{self.type(owner)} as {self.path(trait)}>::{name}"
        raise NotImplementedError(value)

    def output(self, output: Json) -> str:
        return f" -> {self.type(output)}" if output else ""

    def bounds(self, bounds: Json) -> str:
        return " + ".join(map(self.bound, bounds))

    def bound(self, bound: Json) -> str:
        match variant(bound):
            case "outlives", str(lifetime):
                return lifetime
            case "use", captures:
                return f"use<{', '.join(variant(capture)[1] for capture in captures)}>"
            case "trait_bound", {"trait": trait, "modifier": modifier, "generic_params": lifetimes}:
                binder = f"for{angled(p['name'] for p in lifetimes)} " if lifetimes else ""
                return binder + ("?" if modifier == "maybe" else "") + self.path(trait)
        raise NotImplementedError(bound)

    def parameters(self, generics: Json) -> str:
        """The generic parameters with their bounds, such as `<'a, T: Bound>`."""
        return angled(map(self.parameter, declared_parameters(generics)))

    def parameter(self, parameter: Json) -> str:
        match variant(parameter["kind"]):
            case "lifetime", {"outlives": lifetimes}:
                bounds = " + ".join(lifetimes)
            case "type", {"bounds": traits}:
                bounds = self.bounds(traits)
            case "const", {"type": type_}:
                return f"const {parameter['name']}: {self.type(type_)}"
        name: str = parameter["name"]
        return f"{name}: {bounds}" if bounds else name

    def where(self, generics: Json) -> str:
        predicates = [predicate["bound_predicate"] for predicate in generics["where_predicates"]]
        parts = [f"{self.type(p['type'])}: {self.bounds(p['bounds'])}" for p in predicates]
        return f" where {', '.join(parts)}" if parts else ""


def declared_parameters(generics: Json) -> list[Json]:
    """The generic parameters, without those that the compiler adds for `impl Trait` arguments."""
    return [p for p in generics["params"] if not variant(p["kind"])[1].get("is_synthetic")]


def parameter_names(generics: Json) -> str:
    """The generic parameters without their bounds, such as `<'a, T>`."""
    return angled(parameter["name"] for parameter in declared_parameters(generics))
