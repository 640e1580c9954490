// Keeps a page current, by fetching it again. All else works without a script.
const main = document.querySelector("main");
const live = document.querySelector("#live");
const stale = document.querySelector("#stale");
const FOCUSABLE = "a[href], button, input, select, [tabindex]";
let shown = main.innerHTML;

function isInUse() {
  return !getSelection().isCollapsed || [...main.querySelectorAll("form")].some(form => form.contains(document.activeElement));
}

function show(page) {
  const next = page.querySelector("main");
  main.dataset.every = next.dataset.every;
  document.title = page.title;
  if (next.innerHTML === shown || isInUse()) return;
  const focused = [...main.querySelectorAll(FOCUSABLE)].indexOf(document.activeElement);
  const scrolled = [...main.querySelectorAll(".scroll, pre")].map(each => [each.scrollLeft, each.scrollTop]);
  shown = next.innerHTML;
  main.replaceChildren(...next.childNodes);
  main.querySelectorAll(".scroll, pre").forEach((each, at) => each.scrollTo(...(scrolled[at] ?? [0, 0])));
  main.querySelectorAll(FOCUSABLE)[focused]?.focus({ preventScroll: true });
}

async function refresh() {
  try {
    const reply = await fetch(location.href);
    const page = new DOMParser().parseFromString(await reply.text(), "text/html");
    const keepsLast = !reply.ok && !main.querySelector("#problem");
    stale.textContent = keepsLast ? `Not current. ${page.querySelector("#problem").textContent}` : "";
    if (!keepsLast) show(page);
  } catch {
    stale.textContent = "Not current: perago ui does not answer.";
  }
}

async function keepCurrent() {
  while (!(live.hidden = !main.dataset.every)) {
    await new Promise(resume => setTimeout(resume, 1000 * main.dataset.every));
    if (live.control.checked && !document.hidden) await refresh();
  }
}

keepCurrent();
