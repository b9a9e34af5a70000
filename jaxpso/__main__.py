from jaxpso.cli import main

raise SystemExit(main())
