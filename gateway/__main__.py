import gc


def main() -> None:
    # Set before the imports: with the default of 700, collecting takes a fifth of the start-up time.
    gc.set_threshold(20_000, 20, 50)
    from gateway import cli

    cli.main(prog_name="apio-gateway")


if __name__ == "__main__":
    main()
