// Whatever changes calls `redraw`, and the whole page is drawn again at most once a frame.

let draw = () => {};
let requested = false;

export function drawWith(drawPage) {
  draw = drawPage;
  redraw();
}

export function redraw() {
  if (requested) return;
  requested = true;
  requestAnimationFrame(() => {
    requested = false;
    draw();
  });
}

/** A function that works its result out again only when an argument differs from the last call's. */
export function memoized(compute) {
  let last;
  return (...inputs) => {
    if (!last?.inputs.every((input, index) => input === inputs[index])) last = { inputs, result: compute(...inputs) };
    return last.result;
  };
}

/** An object for a view's own state. Setting a field redraws. */
export function reactive(fields) {
  return new Proxy(fields, {
    set(target, name, value) {
      if (target[name] !== value) redraw();
      target[name] = value;
      return true;
    },
  });
}
