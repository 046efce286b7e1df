// The controls with which a question is answered, drawn from the JSON Schema of its answer.

import { h } from "../core/dom.js";
import { preview } from "../core/format.js";
import { encode, JsonText, jsonOrText } from "../core/server.js";

const MOST_BUTTONS = 5;

/**
 * A form for a schema. It calls `send(read)`, where `read()` gives the answer or throws if the input is unusable.
 * A question that `isNamed` is a `wait_for` or an agent's tool call, and takes values beyond its schema too.
 */
export function answerForm(schema, { send, isNamed, disabled }) {
  const options = alternatives(schema, schema);
  const button = (label, read, className) =>
    h("button", { type: "button", class: className, onclick: ({ target }) => send(() => read(target.form)) }, label);
  const verdicts = (refusal) => [button("Approve", () => true, "primary"), button("Refuse", refusal)];
  const form = (read, ...controls) => {
    const onsubmit = (event) => {
      event.preventDefault();
      if (read) send(() => read(event.target));
    };
    const onkeydown = ({ key, ctrlKey, metaKey, currentTarget }) => {
      if (key === "Enter" && (ctrlKey || metaKey)) currentTarget.requestSubmit();
    };
    return h("form.answer", { onsubmit, onkeydown }, h("fieldset", { disabled }, controls));
  };
  const submit = h("button.primary", "Answer");

  if (schema.type === "boolean" && !schema.enum && !("const" in schema)) {
    if (!isNamed) return form(null, verdicts(() => false));
    // Enter in this field sends nothing, because the text could be meant either way.
    const reason = field("Reason, if you refuse", h("input", { name: "reason", autocomplete: "off" }));
    return form(null, reason, verdicts(({ elements }) => refusal(elements.reason.value.trim())));
  }
  const choices = choicesOf(options);
  if (choices?.length <= MOST_BUTTONS) return form(null, choices.map((each) => button(labelOf(each), () => each)));
  if (options.length === 1 && options[0].properties) {
    const inputs = Object.entries(options[0].properties).map(([name, property], index) => ({
      name,
      ...input(`field${index}`, property.title ?? name, property, schema, options[0].required?.includes(name)),
    }));
    const read = (node) => new JsonText(encode(Object.fromEntries(inputs.map(({ name, read }) => [name, read(node)]))));
    return form(read, inputs.map(({ control }) => control), submit);
  }
  const { control, read } = input("value", "Value", schema, schema, true);
  // A `wait_for` has no schema, and many of those wait for a verdict.
  const shortcuts = !Object.keys(schema).length && [button("Approve", () => true), button("Refuse", () => false)];
  return form((node) => read(node) ?? null, control, submit, shortcuts);
}

/** An agent takes a text such as "yes" for an approval, so a reason that is one short word is not sent by itself. */
const refusal = (reason) => (reason ? (/^\W*\w{1,8}\W*$/.test(reason) ? `Refused: ${reason}` : reason) : false);

/** The schemas of which a value must fit one, with references followed. */
function alternatives(schema, root, depth = 0) {
  if (depth > 20) return [{}];
  const name = schema.$ref?.replace("#/$defs/", "");
  if (name) return alternatives(root.$defs?.[name] ?? {}, root, depth + 1);
  const options = schema.anyOf ?? schema.oneOf;
  return options ? options.flatMap((option) => alternatives(option, root, depth + 1)) : [schema];
}

/** Every value that the alternatives allow, if they are a fixed list. */
function choicesOf(options) {
  const listed = (option) => option.enum ?? ("const" in option ? [option.const] : undefined);
  const lists = options.map((option) => listed(option) ?? { boolean: [true, false], null: [null] }[option.type]);
  return lists.every(Boolean) ? lists.flat() : null;
}

const labelOf = (value) => (value === true ? "Yes" : value === false ? "No" : value === null ? "None" : preview(value));

const field = (label, control, hint) => h("label.field", h("span", label), control, hint && h("small.muted", hint));

/** One value's control, and a function that reads the value from the form. It gives undefined to leave a field out. */
function input(name, label, schema, root, isRequired) {
  const all = alternatives(schema, root);
  const options = all.filter((option) => option.type !== "null");
  const isNullable = options.length < all.length;
  const { type, minimum, maximum } = options.length === 1 ? options[0] : {};
  const choices = choicesOf(all);
  const placeholder = "default" in schema ? preview(schema.default) : isRequired ? null : "Optional";
  const props = { name, placeholder, autocomplete: "off" };
  const required = isRequired && !isNullable;
  const make = (control, parse, hint) => ({
    control: field(label, control, schema.description ?? hint),
    read({ elements }) {
      const text = elements[name].value;
      if (text !== "") return parse(text);
      return !isRequired ? undefined : type === "string" && !isNullable ? "" : null;
    },
  });
  if (choices) {
    const items = choices.map((value, index) => h("option", { value: `${index}` }, labelOf(value)));
    const blank = h("option", { value: "" }, placeholder ?? "Choose…");
    return make(h("select", { name, required: isRequired }, blank, items), (index) => choices[index]);
  }
  if (type === "string") return make(h("input", props), (text) => text, options[0].format);
  if (type === "integer" || type === "number") {
    const limits = { type: "number", step: type === "integer" ? 1 : "any", min: minimum, max: maximum, required };
    return make(h("input", { ...props, ...limits }), (text) => (/^-?[1-9]\d*$/.test(text) ? new JsonText(text) : +text));
  }
  return make(h("textarea", { ...props, rows: 1, spellcheck: "false" }), jsonOrText, "JSON, or else plain text");
}
