"""The workbench in Chromium: a slider's delay, and how the page answers during a long run.

python benchmarks/workbench.py [MODEL ...]
python benchmarks/workbench.py --screenshot docs/workbench.png
"""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from playwright.sync_api import Page, expect, sync_playwright

from hepidemic.library import DEMO, model_names

DATA = DEMO.parent / "china_hcv_monthly.csv"
MOVES = 40

# From the slider's own event until a frame has been painted with the new curves, R0 and equilibrium.
TIMED_MOVE = """position => new Promise(done => {
    const slider = document.querySelector("[type=range]"), began = performance.now();
    const painted = () => requestAnimationFrame(() => setTimeout(() => done(performance.now() - began)));
    document.addEventListener("followed", painted, { once: true });
    slider.value = position;
    slider.dispatchEvent(new Event("input", { bubbles: true }));
})"""
TIMED_STEP = """async step => {
    const began = performance.now();
    await (await fetch(`/api/${location.pathname.split("/")[2]}/view?step=${step}`)).json();
    return performance.now() - began;
}"""


@contextmanager
def workbench() -> Iterator[Page]:
    command = [sys.executable, "-m", "hepidemic", "serve", "--temporary", "--port", "0", "--no-browser", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server, sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
            page = browser.new_page(viewport={"width": 1280, "height": 880})
            page.set_default_timeout(120_000)
            expect.set_options(timeout=120_000)
            page.goto(json.loads(server.stdout.readline())["url"])
            yield page
        finally:
            server.terminate()


def go_to(page: Page, step: str) -> None:
    page.locator(f"nav a[href={step}]").click()
    expect(page.locator(f"#step-{step}")).to_be_visible()


def explore(page: Page, model: str) -> None:
    """China's 204 months of hepatitis C, with a model from the library."""
    page.goto(page.url.partition("/study/")[0])
    page.set_input_files("#upload-data", DATA)
    page.get_by_label("Population", exact=True).fill("1.3 billion")
    go_to(page, "model")
    page.get_by_role("button", name=f"· {model} ·").click()
    go_to(page, "explore")
    at_rest(page)


def at_rest(page: Page) -> None:
    expect(page.locator("#tiles:not([data-unsearched])")).to_be_visible()
    expect(page.locator(".chart:empty")).to_have_count(0)


def slider_delay(page: Page) -> str:
    start = int(page.locator("[type=range]").first.input_value())
    positions = np.clip(start + np.round(12 * np.sin(np.arange(1, MOVES + 4) / 2)), 0, 200)
    delays = [page.evaluate(TIMED_MOVE, position) for position in positions.tolist()][3:]
    began = time.perf_counter()
    at_rest(page)
    median, slow = np.percentile(delays, [50, 90])
    return f"{median:.0f} ms, 9 in 10 within {slow:.0f} ms; whole search {time.perf_counter() - began:.1f} s later"


def during_a_run(page: Page) -> str:
    go_to(page, "fit")
    page.get_by_label("Intervals", exact=True).select_option("mcmc")
    page.get_by_role("button", name="Fit and forecast").click()
    expect(page.locator("#strip")).to_contain_text("Sampling")
    answers = [page.evaluate(TIMED_STEP, "model") for _ in range(10)]
    began = time.perf_counter()
    page.get_by_role("button", name="Cancel").click()
    expect(page.locator("#cancelled")).to_be_visible()
    return (
        f"the Model step answers in {np.median(answers):.0f} ms; Cancel in {1e3 * (time.perf_counter() - began):.0f} ms"
    )


def main(arguments: list[str]) -> None:
    with workbench() as page:
        if arguments[:1] == ["--screenshot"]:
            explore(page, "hcv")
            page.evaluate(TIMED_MOVE, 130)
            at_rest(page)
            page.screenshot(path=arguments[1])
            return
        for model in arguments or model_names():
            explore(page, model)
            print(f"Slider, {model}: {slider_delay(page)}", flush=True)
        explore(page, "shen2015")
        print(f"During MCMC: {during_a_run(page)}")


if __name__ == "__main__":
    main(sys.argv[1:])
